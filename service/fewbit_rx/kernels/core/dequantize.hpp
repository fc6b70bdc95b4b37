// What a code says of the ADC's input, given a Gaussian prior on it.
#pragma once

#include "core/functions.hpp"

namespace fewbit {

// Of the input ξ, standardised by its prior.
struct Moments {
    Lanes first;  // E[ξ]
    Lanes excess; // E[ξ²] - 1

    // 1 - Var[ξ].
    [[nodiscard]] Lanes curvature() const {
        return at_most(at_least(first * first - excess, 0), 1);
    }
};

// The prior's variance, a step nearer to where the innovation is 1.
inline float refitted(float variance, float innovation) {
    using twin::dequantize::FITTED_RANGE, twin::dequantize::PRIOR_VARIANCES;
    const float believed = std::clamp(innovation, FITTED_RANGE[0], FITTED_RANGE[1]);
    return std::clamp(variance * std::pow(believed, twin::dequantize::FITTING_STEP),
                      PRIOR_VARIANCES[0], PRIOR_VARIANCES[1]);
}

// A b-bit ADC. It treats I and Q alike, and takes several vectors of them in step.
class Adc {
  public:
    template <std::size_t N> using Parts = std::array<Lanes, N>;

    Adc(int bits, float step) : Adc(bits, splat(step)) {}
    Adc(int bits, Lanes step)
        : step_(step), top_(static_cast<float>((1 << bits) - 1)),
          middle_(static_cast<float>(1 << (bits - 1))), one_bit_(bits == 1) {}

    // For a prior of this mean, and of one over `per_deviation` on each axis.
    template <std::size_t N>
    [[nodiscard]] FEWBIT_INLINE std::array<Moments, N>
    moments(const Parts<N>& codes, const Parts<N>& mean, Lanes per_deviation) const {
        return one_bit_ ? of_signs(codes, mean, per_deviation)
                        : of_bins(codes, mean, per_deviation);
    }

    // For any bins, with their bounds standardised by the prior.
    template <std::size_t N>
    [[nodiscard]] FEWBIT_INLINE static std::array<Moments, N> between(const Parts<N>& upper,
                                                                      const Parts<N>& lower) {
        Parts<2 * N> bound; // each one's upper, then its lower
        Parts<2 * N> density;
        Parts<2 * N> below;
        std::array<Moments, N> moments;
        in_step<N>([&](Index i) FEWBIT_INLINE {
            const Lanes shift =
                at_least(lower[i] - FARTHEST, 0) - at_least(-upper[i] - FARTHEST, 0);
            bound[2 * i] = within(upper[i] - shift, OPEN);
            bound[2 * i + 1] = within(lower[i] - shift, OPEN);
        });
        normal(bound, density, below);
        in_step<N>([&](Index i) FEWBIT_INLINE {
            const Index up = 2 * i;
            const Index low = up + 1;
            const Lanes per_mass = ROOT_2_OVER_PI / at_least(below[up] - below[low], 1e-6F);
            moments[i] = {(density[low] - density[up]) * per_mass,
                          (bound[low] * density[low] - bound[up] * density[up]) * per_mass};
        });
        return moments;
    }

  private:
    // A bin further out is moved in to this distance: float32 has no digits left there, and it
    // tames outliers.
    static constexpr float FARTHEST = twin::dequantize::FARTHEST;
    static constexpr float OPEN = twin::dequantize::WIDEST; // as good as infinity
    static constexpr float SURE = 5; // a sign that the prior expects so firmly says nothing
    static constexpr float ROOT_2_OVER_PI = 0.79788456F;

    // exp(-x²/2), and erf(x/√2) by formula 7.1.26 of Abramowitz and Stegun.
    template <std::size_t N>
    FEWBIT_INLINE static void normal(const std::array<Lanes, N>& x, std::array<Lanes, N>& density,
                                     std::array<Lanes, N>& below) {
        in_step<N>([&](Index i)
                       FEWBIT_INLINE { below[i] = 1 / (1 + 0.23164189F * magnitude(x[i])); },
                   [&](Index i) FEWBIT_INLINE { density[i] = -0.5F * x[i] * x[i]; });
        exponentiate(density);
        in_step<N>([&](Index i) FEWBIT_INLINE {
            const Lanes t = below[i];
            Lanes series = 1.061405429F * t - 1.453152027F;
            for (const float coefficient : {1.421413741F, -0.284496736F, 0.254829592F}) {
                series = series * t + coefficient;
            }
            below[i] = with_sign(magnitude(1 - series * t * density[i]), x[i]);
        });
    }

    // φ(x)/Φ(x) within 1e-4, from -FARTHEST to SURE: a least-squares fit to its eighth root.
    template <std::size_t N> FEWBIT_INLINE static Parts<N> density_over_mass(const Parts<N>& x) {
        Parts<N> root;
        root.fill(splat(0.023253075F / (1U << 20U)));
        // The coefficients are those of the powers of x/4.
        const auto term = [&](unsigned power, float coefficient) FEWBIT_INLINE {
            const float scaled = coefficient / static_cast<float>(1U << (2 * power));
            return [&, scaled](Index i) FEWBIT_INLINE { root[i] = root[i] * x[i] + scaled; };
        };
        const auto square = [&](Index i) FEWBIT_INLINE { root[i] *= root[i]; };
        in_step<N>(term(9, -0.0010995577F), term(8, -0.08899114F), term(7, -0.039550797F),
                   term(6, 0.12257411F), term(5, 0.14720383F), term(4, 0.01063783F),
                   term(3, -0.15360252F), term(2, -0.27674523F), term(1, -0.38784851F),
                   term(0, 0.97217875F), square, square, square);
        return root;
    }

    template <std::size_t N>
    FEWBIT_INLINE static std::array<Moments, N>
    of_signs(const Parts<N>& codes, const Parts<N>& mean, Lanes per_deviation) {
        Parts<N> margin; // by which the prior agrees with the code
        std::array<Moments, N> moments;
        const auto sign = [&](Index i) FEWBIT_INLINE { return 2 * codes[i] - 1; };
        in_step<N>([&](Index i) FEWBIT_INLINE {
            margin[i] = at_least(at_most(sign(i) * mean[i] * per_deviation, SURE), -FARTHEST);
        });
        const Parts<N> pull = density_over_mass(margin);
        in_step<N>([&](Index i)
                       FEWBIT_INLINE { moments[i] = {sign(i) * pull[i], -margin[i] * pull[i]}; });
        return moments;
    }

    template <std::size_t N>
    [[nodiscard]] FEWBIT_INLINE std::array<Moments, N>
    of_bins(const Parts<N>& codes, const Parts<N>& mean, Lanes per_deviation) const {
        constexpr float UNBOUNDED = 1e30F;
        Parts<N> upper;
        Parts<N> lower;
        in_step<N>([&](Index i) FEWBIT_INLINE {
            const Lanes edge = ((codes[i] - middle_) * step_ - mean[i]) * per_deviation;
            lower[i] = codes[i] == 0 ? splat(-UNBOUNDED) : edge;
            upper[i] = codes[i] == top_ ? splat(UNBOUNDED) : edge + step_ * per_deviation;
        });
        return between(upper, lower);
    }

    Lanes step_;
    float top_, middle_;
    bool one_bit_;
};

} // namespace fewbit
