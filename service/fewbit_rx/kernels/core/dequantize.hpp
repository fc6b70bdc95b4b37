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

// A b-bit ADC. Arrays of two hold I and Q.
class Adc {
  public:
    using Parts = std::array<Lanes, 2>;

    Adc(int bits, float step)
        : top_(static_cast<float>((1 << bits) - 1)), middle_(static_cast<float>(1 << (bits - 1))),
          step_(step), one_bit_(bits == 1) {}

    // For a prior of this mean, and of one over `per_deviation` on each axis.
    [[nodiscard]] FEWBIT_INLINE std::array<Moments, 2>
    moments(const Parts& codes, const Parts& mean, Lanes per_deviation) const {
        return one_bit_ ? of_signs(codes, mean, per_deviation)
                        : of_bins(codes, mean, per_deviation);
    }

  private:
    // A bin further out is moved in to this distance: float32 has no digits left there, and it
    // tames outliers.
    static constexpr float FARTHEST = 3.5F;
    static constexpr float OPEN = 8; // as good as infinity
    static constexpr float SURE = 5; // a sign that the prior expects so firmly says nothing
    static constexpr float ROOT_2_OVER_PI = 0.79788456F;

    // exp(-x²/2), and erf(x/√2) by formula 7.1.26 of Abramowitz and Stegun.
    template <std::size_t N>
    FEWBIT_INLINE static void normal(const std::array<Lanes, N>& x, std::array<Lanes, N>& density,
                                     std::array<Lanes, N>& below) {
        in_step<N>([&](Index i)
                       FEWBIT_INLINE { below[i] = 1 / (1 + 0.23164189F * magnitude(x[i])); },
                   [&](Index i) FEWBIT_INLINE { density[i] = exponential(-0.5F * x[i] * x[i]); },
                   [&](Index i) FEWBIT_INLINE {
                       const Lanes t = below[i];
                       Lanes series = 1.061405429F * t - 1.453152027F;
                       for (const float coefficient : {1.421413741F, -0.284496736F, 0.254829592F}) {
                           series = series * t + coefficient;
                       }
                       below[i] = with_sign(magnitude(1 - series * t * density[i]), x[i]);
                   });
    }

    // φ(x)/Φ(x) within 1e-4, from -FARTHEST to SURE: a least-squares fit to its eighth root.
    FEWBIT_INLINE static Lanes density_over_mass(Lanes x) {
        const Lanes t = x / 4;
        const Lanes square = t * t;
        Lanes even = 0.023253075F * square - 0.08899114F;
        Lanes odd = -0.0010995577F * square - 0.039550797F;
        for (const float coefficient : {0.12257411F, 0.01063783F, -0.27674523F, 0.97217875F}) {
            even = even * square + coefficient;
        }
        for (const float coefficient : {0.14720383F, -0.15360252F, -0.38784851F}) {
            odd = odd * square + coefficient;
        }
        const Lanes root = even + odd * t;
        const Lanes fourth = root * root * (root * root);
        return fourth * fourth;
    }

    FEWBIT_INLINE static std::array<Moments, 2> of_signs(const Parts& codes, const Parts& mean,
                                                         Lanes per_deviation) {
        Parts sign;
        Parts margin; // by which the prior agrees with the code
        std::array<Moments, 2> moments;
        in_step<2>(
            [&](Index i) FEWBIT_INLINE {
                sign[i] = 2 * codes[i] - 1;
                margin[i] = at_least(at_most(sign[i] * mean[i] * per_deviation, SURE), -FARTHEST);
            },
            [&](Index i) FEWBIT_INLINE {
                const Lanes pull = density_over_mass(margin[i]);
                moments[i] = {sign[i] * pull, -margin[i] * pull};
            });
        return moments;
    }

    [[nodiscard]] FEWBIT_INLINE std::array<Moments, 2>
    of_bins(const Parts& codes, const Parts& mean, Lanes per_deviation) const {
        constexpr float UNBOUNDED = 1e30F;
        std::array<Lanes, 4> bound; // I's upper and lower, then Q's
        std::array<Lanes, 4> density;
        std::array<Lanes, 4> below;
        std::array<Moments, 2> moments;
        in_step<2>([&](Index i) FEWBIT_INLINE {
            const Lanes edge = ((codes[i] - middle_) * step_ - mean[i]) * per_deviation;
            const Lanes lower = codes[i] == 0 ? splat(-UNBOUNDED) : edge;
            const Lanes upper = codes[i] == top_ ? splat(UNBOUNDED) : edge + step_ * per_deviation;
            const Lanes shift = at_least(lower - FARTHEST, 0) - at_least(-upper - FARTHEST, 0);
            bound[2 * i] = within(upper - shift, OPEN);
            bound[2 * i + 1] = within(lower - shift, OPEN);
        });
        normal(bound, density, below);
        in_step<2>([&](Index i) FEWBIT_INLINE {
            const Index up = 2 * i;
            const Index low = up + 1;
            const Lanes per_mass = ROOT_2_OVER_PI / at_least(below[up] - below[low], 1e-6F);
            moments[i] = {(density[low] - density[up]) * per_mass,
                          (bound[low] * density[low] - bound[up] * density[up]) * per_mass};
        });
        return moments;
    }

    float top_, middle_, step_;
    bool one_bit_;
};

} // namespace fewbit
