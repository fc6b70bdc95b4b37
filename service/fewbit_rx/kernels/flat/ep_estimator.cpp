// Expectation propagation on the pilot's samples, with antennas as the lanes. Each antenna's
// samples share one site precision, so its posterior is diagonal in the pilot's modes.
#include "core/dequantize.hpp"
#include "core/products.hpp"
#include "flat/networks.hpp"

namespace fewbit {
namespace {

using twin::ep_estimator::PRIOR_PRECISION, twin::ep_estimator::SIZE_PRECISION;
using twin::full_ep::NOISE_RANGE, twin::full_ep::LONGEST_NOISE_STEP;

// What one tile of antennas keeps between iterations.
struct Belief {
    Tile natural; // the sites' natural means, by time
    Tile mean;    // by mode
    Strip precision{};
};

// Sums over a block's antennas.
struct Totals {
    Lanes score{}, information{}, variance{}, amplitude{};
};

class ModePropagation {
  public:
    ModePropagation(const EpEstimator& estimator, const Codes& codes)
        : estimator_(estimator), codes_(codes), users_(estimator.modes.users), times_(codes.times),
          stride_(round_up(times_, GROUP)), modes_(times_, users_), basis_(users_, users_),
          squares_(users_ * stride_), words_(times_, codes.antennas), variance_(users_),
          marginal_(stride_), predicted_(times_), slope_(times_), channel_(users_) {
        Matrix matrix(times_, users_);
        matrix.read(estimator.modes.values, times_, 1, times_);
        modes_.set(matrix);
        for (Index k = 0; k < users_; ++k) {
            for (Index t = 0; t < times_; ++t) {
                const float re = matrix.real(k)[t];
                const float im = matrix.imag(k)[t];
                squares_[k * stride_ + t] = re * re + im * im;
                energy_[k] += re * re + im * im;
            }
        }
        Matrix basis(users_, users_);
        basis.read(estimator.basis, users_, 1, users_);
        basis_.set(basis);
        for_each_tile(codes.antennas, [&]<Index U>(Index /*lane*/) {
            beliefs_.push_back({Tile(times_), Tile(users_)});
        });
    }

    void estimate(Index block, float noise_var, float step, const EpEstimator::Result& result) {
        words_.read_antennas(codes_, block, 0);
        for (Belief& belief : beliefs_) {
            belief.natural.clear();
            belief.mean.clear();
            std::fill_n(belief.mean.sum(), users_, Strip{});
            belief.precision = Strip{};
        }
        const auto users = static_cast<float>(users_);
        const int iterations = estimator_.learn_noise ? 14 : 10;
        for (int iteration = 0; iteration < iterations; ++iteration) {
            totals_ = {};
            noise_ = noise_var / 2;
            step_ = step > 0 ? step : estimator_.unit_step * std::sqrt((users + noise_var) / 2);
            auto belief = beliefs_.begin();
            for_each_tile(codes_.antennas, [&]<Index U>(Index lane) {
                iterate<U>(*belief++, lane, iteration > 1 ? 0.7F : 1.0F);
            });
            if (estimator_.learn_noise && iteration > 0) {
                noise_var = rescore(noise_var);
            }
        }
        auto belief = beliefs_.begin();
        for_each_tile(codes_.antennas, [&]<Index U>(Index lane) {
            basis_.multiply<U>((belief++)->mean, channel_);
            write_lanes<U>(channel_, codes_.antennas - lane, users_,
                           result.h + (block * codes_.antennas + lane) * users_);
        });
        const auto antennas = static_cast<float>(codes_.antennas);
        result.h_error_var[block] = 2 * sum_of(totals_.variance) / antennas;
        result.amplitude_var[block] = sum_of(totals_.amplitude) / antennas / users;
        result.noise_var[block] = noise_var;
    }

  private:
    // One Fisher-scoring step on log N0.
    [[nodiscard]] float rescore(float noise_var) const {
        const float unit = noise_var / 4;
        const float move =
            unit * sum_of(totals_.score) / (unit * unit * sum_of(totals_.information) + 1);
        return std::clamp(noise_var *
                              std::exp(std::clamp(move, -LONGEST_NOISE_STEP, LONGEST_NOISE_STEP)),
                          NOISE_RANGE[0], NOISE_RANGE[1]);
    }

    template <Index U> void set_variance(const Belief& belief) {
        for (Index k = 0; k < users_; ++k) {
            for (Index u = 0; u < U; ++u) {
                variance_[k][u] = 1 / (PRIOR_PRECISION + belief.precision[u] * energy_[k]);
            }
        }
    }

    template <Index U> void iterate(Belief& belief, Index lane, float damping) {
        set_variance<U>(belief);
        for (Index t = 0; t < times_; t += GROUP) {
            for (Index pair = 0; pair < U; pair += 2) {
                Sums sums{};
                accumulate(sums, &squares_[t], 1, stride_, variance_.data(), pair, users_);
                for_each_sum<2>([&](Index r, Index u) { marginal_[t + r][pair + u] = sums[r][u]; });
            }
        }
        modes_.multiply<U>(belief.mean, predicted_);
        Strip along{};
        for (Index u = 0; u < U; ++u) {
            along[u] = update_sites(belief, lane, u, damping);
        }
        set_variance<U>(belief);
        modes_.multiply_adjoint<U>(belief.natural, channel_);
        for (Index u = 0; u < U; ++u) {
            Lanes size = splat(1e-6F);
            Lanes variance{};
            for (Index k = 0; k < users_; ++k) {
                const Lanes re = variance_[k][u] * channel_[REAL][k][u];
                const Lanes im = variance_[k][u] * channel_[IMAG][k][u];
                belief.mean.set(k, u, re, im);
                size += re * re + im * im;
                variance += variance_[k][u];
            }
            variance /= static_cast<float>(users_);
            const Lanes present = first_lanes(codes_.antennas - lane - u * LANES);
            totals_.variance += present * variance;
            totals_.amplitude +=
                present * at_least(1 / (SIZE_PRECISION + along[u] / size) - variance, 0);
        }
    }

    // Match each sample's moments. Returns the curvature along each antenna's own channel.
    Lanes update_sites(Belief& belief, Index lane, Index u, float damping) {
        const Adc adc(codes_.bits, step_);
        Lanes curvatures{};
        Lanes left{};
        Lanes along{};
        Lanes score{};
        Lanes information{};
        for (Index t = 0; t < times_; ++t) {
            const Lanes marginal = marginal_[t][u];
            const Lanes per_kept = 1 / at_least(1 - belief.precision[u] * marginal, 1e-4F);
            const Lanes cavity_var = marginal * per_kept;
            const Lanes per_total = 1 / (cavity_var + noise_);
            const Lanes per_deviation = square_root(per_total);
            const auto codes = words_.codes(t, lane + u * LANES);
            std::array<Lanes, 2> cavities;
            in_step<2>([&](Index part) FEWBIT_INLINE {
                cavities[part] =
                    (predicted_[part][t][u] - marginal * belief.natural[part][t][u]) * per_kept;
            });
            const auto moments = adc.moments(codes, cavities, per_deviation);
#pragma GCC unroll 2
            for (Index part = REAL; part <= IMAG; ++part) {
                const Lanes cavity = cavities[part];
                const auto [first, excess] = moments[part];
                const Lanes slope = first * per_deviation;
                const Lanes curvature =
                    at_most(at_least(first * first - excess, 0), 0.9999F) * per_total;
                slope_[part][t][u] = slope;
                predicted_[part][t][u] = cavity + cavity_var * slope;
                curvatures += curvature;
                left += 1 - cavity_var * curvature;
                along += curvature * cavity * cavity;
                score += excess * per_total;
                information += (excess * per_total) * (excess * per_total);
            }
        }
        const Lanes site = curvatures / left;
        belief.precision[u] += damping * (site - belief.precision[u]);
        for (Index t = 0; t < times_; ++t) {
            const auto damped = [&](Index part) {
                const Lanes old = belief.natural[part][t][u];
                return old + damping * (slope_[part][t][u] + site * predicted_[part][t][u] - old);
            };
            belief.natural.set(t, u, damped(REAL), damped(IMAG));
        }
        const Lanes present = first_lanes(codes_.antennas - lane - u * LANES);
        totals_.score += present * score;
        totals_.information += present * information;
        return along;
    }

    Totals totals_;
    const EpEstimator& estimator_;
    const Codes& codes_;
    Index users_, times_, stride_;
    float noise_ = 0, step_ = 0;
    std::array<float, MAX_USERS> energy_{};
    Multiplier modes_, basis_;
    Floats squares_; // |modes|², [K, stride]
    Words words_;
    Strips variance_, marginal_;
    Tile predicted_, slope_, channel_;
    std::vector<Belief> beliefs_;
};

} // namespace

void EpEstimator::estimate(const Codes& codes, const float* noise_var, const float* step,
                           const Result& result) const {
    ModePropagation propagation(*this, codes);
    for (Index block = 0; block < codes.blocks; ++block) {
        propagation.estimate(block, noise_var[block], step[block], result);
    }
}

} // namespace fewbit
