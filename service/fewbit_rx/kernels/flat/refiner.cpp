// The refiner: antennas are the lanes, and the pilot and the soft symbols are the matrix.
#include <numeric>

#include "flat/adc_model.hpp"
#include "flat/networks.hpp"

namespace fewbit {
namespace {

using PerUser = std::array<float, MAX_USERS>;

float total(const float* values, Index count) {
    Lanes sum{};
    Index i = 0;
    for (; i + LANES <= count; i += LANES) {
        sum += load(values + i);
    }
    return std::accumulate(values + i, values + count, sum_of(sum));
}

class Fit {
  public:
    Fit(const Refiner& net, const Refiner::Evidence& evidence, const Channels& h)
        : likelihood_(evidence.data_codes.bits, evidence.pilot.times + evidence.data_codes.times,
                      h.users, evidence.thresholds),
          net_(net), evidence_(evidence), h_(h), users_(h.users),
          layers_(std::ssize(net.annealing)),
          length_(evidence.pilot.times + evidence.data_codes.times),
          adc_(net.any_adc, evidence.data_codes.bits, evidence.thresholds),
          information_(adc_.vectors()), symbols_(length_, users_), gram_(users_, users_),
          inverse_(users_, users_), by_symbols_(length_, users_), by_inverse_(users_, users_),
          words_(length_, h.antennas), ratios_(users_, MAX_RATIOS), mean_ratios_(1, MAX_RATIOS),
          per_block_(1, net.per_block.last.outputs()),
          per_user_(users_, net.per_user.last.outputs()), channel_(users_), direction_(users_),
          pull_(users_), step_(users_), move_(users_) {
        symbols_.read(evidence.pilot.values, evidence.pilot.times, 1, evidence.pilot.times);
        gram_.set_gram(symbols_);
        for (Index k = 0; k < users_; ++k) {
            pilot_energy_[k] = gram_.diagonal(k);
        }
    }

    void refine(Index block, const Noise& noise, const Refiner::Result& result) {
        noise_ = noise;
        measure(block);
        set_coefficients();
        words_.read_antennas(evidence_.pilot_codes, block, 0);
        words_.read_antennas(evidence_.data_codes, block, evidence_.pilot.times);
        const Index start = block * h_.antennas * users_;
        for_each_tile(h_.antennas, [&]<Index U>(Index lane) {
            read_lanes<U>(h_[block] + lane * users_, h_.antennas - lane, users_, channel_);
            descend<U>(lane);
            write_lanes<U>(channel_, h_.antennas - lane, users_, result.h + start + lane * users_);
        });
        PerUser stretch{};
        float errors = 0;
        for (Index k = 0; k < users_; ++k) {
            const float error = 2 * inverse_.diagonal(k);
            stretch[k] = 1 + error / power_[k] * per_user_[k][4 * layers_];
            errors += error / static_cast<float>(users_);
        }
        for (Index row = start; row < start + h_.antennas * users_; row += users_) {
            for (Index k = 0; k < users_; ++k) {
                result.h_detect[row + k] = result.h[row + k] * stretch[k];
            }
        }
        const float* factors = per_block_[0] + layers_;
        result.h_error_var[block] =
            std::min(errors * factors[0] + 0.1F * noise.h_error_var * factors[1], 1.0F);
        result.llr_scale[block] = factors[2];
    }

  private:
    // The symbols' Gram matrix, and each user's power and uncertainty.
    void measure(Index block) {
        const Index times = evidence_.data_codes.times;
        for (Index k = 0; k < users_; ++k) {
            const Index row = (block * users_ + k) * 2 * times;
            std::copy_n(evidence_.mean_rows + row, times, symbols_.real(k) + length_ - times);
            std::copy_n(evidence_.mean_rows + row + times, times,
                        symbols_.imag(k) + length_ - times);
            posterior_var_[k] = total(evidence_.variance_rows + row, 2 * times);
        }
        power_.fill(0);
        for (Index antenna = 0; antenna < h_.antennas; ++antenna) {
            for (Index k = 0; k < users_; ++k) {
                const Complex entry = h_[block][antenna * users_ + k];
                power_[k] += entry.real() * entry.real() + entry.imag() * entry.imag();
            }
        }
        const float signal = total(power_.data(), users_) / static_cast<float>(2 * h_.antennas);
        adc_.set(noise_.step, signal);
        error_shares_ = adc_.error_shares(noise_.variance / 2);
        curvature_ = adc_.mean([&](Index v) {
            return information_[v] = adc_.information(v, splat(noise_.variance / 2));
        });
        by_symbols_.set(symbols_);
        gram_.set_gram(symbols_);
        float weighted_vars = 0;
        float energies = 0;
        float priors = 0;
        for (Index k = 0; k < users_; ++k) {
            power_[k] =
                power_[k] / static_cast<float>(h_.antennas) + noise_.h_error_var / 2 + 1e-4F;
            weighted_vars += posterior_var_[k] * power_[k];
            priors += 2 / power_[k];
            energies += gram_.diagonal(k) + 1e-6F;
        }
        mean_posterior_var_ = weighted_vars / energies;
        prior_by_energy_ = priors / energies;
    }

    void set_coefficients() {
        const auto users = static_cast<float>(users_);
        const auto of_adc = adc_.ratios(noise_.variance / 2, users_);
        PerUser added{};
        for (Index k = 0; k < users_; ++k) {
            const float energy = gram_.diagonal(k) + 1e-6F;
            const std::array<float, Refiner::RATIOS> ratios{
                power_[k],
                posterior_var_[k] / energy * 10 + 0.01F,
                mean_posterior_var_ * 10 + 0.01F,
                energy / (10 * users),
                pilot_energy_[k] / energy * 2,
                noise_.variance * curvature_ + 0.003F,
                noise_.h_error_var * curvature_ * energy / 4 + 0.01F,
                (noise_.variance + users * noise_.h_error_var) / 2 * curvature_,
                users / static_cast<float>(h_.antennas) * 4};
            std::ranges::copy(of_adc, std::ranges::copy(ratios, ratios_[k]).out);
            added[k] = 2 / power_[k] + RIDGE * curvature_ * energy;
        }
        inverse_.set_inverse(gram_, curvature_, added.data());
        by_inverse_.set(inverse_);
        mean_ratios_.set_mean(ratios_, users_);
        net_.per_block.apply(mean_ratios_, 1, per_block_);
        net_.per_user.apply(ratios_, users_, per_user_);
    }

    template <Index U> void descend(Index lane) {
        likelihood_.observe<U>(by_symbols_, words_, lane);
        move_.clear();
        for (Index layer = 0; layer < layers_; ++layer) {
            Strip beta{};
            Strip stride{}; // all antennas share one inverse, so one with less information goes
                            // further
            Strip heard{};  // the information, times the stride
            Strip width{};
            for (Index u = 0; u < U; ++u) {
                const Index v = std::min(lane / LANES + u, adc_.vectors() - 1);
                const Lanes blur = static_cast<float>(users_) *
                                   (noise_.h_error_var * net_.annealing[layer] * error_shares_[v] +
                                    mean_posterior_var_ * per_block_[0][layers_ + 3]);
                const Lanes own = LOGISTIC_SCALE * per_block_[0][layer] /
                                  square_root((noise_.variance + blur) / 2);
                beta[u] = CUBIC_SCALE * own;
                width[u] = u > 0 && adc_.vectors() == 1 ? width[0] : adc_.width(v, own);
                stride[u] = (curvature_ + prior_by_energy_) / (information_[v] + prior_by_energy_);
                heard[u] = information_[v] * stride[u];
            }
            likelihood_.at<U>(by_symbols_, channel_, 1, beta, noise_.step, direction_);
            for (Index k = 0; k < users_; ++k) {
                const float* learned = per_user_[k] + layer;
                for (Index u = 0; u < U; ++u) {
                    const Lanes gain = 0.7F * learned[0] * heard[u] * width[u];
                    const Lanes shrink = learned[layers_] / power_[k] * stride[u] +
                                         0.3F * posterior_var_[k] * learned[2 * layers_] * heard[u];
                    pull_.set(k, u, gain * direction_[REAL][k][u] - shrink * channel_[REAL][k][u],
                              gain * direction_[IMAG][k][u] - shrink * channel_[IMAG][k][u]);
                }
            }
            by_inverse_.multiply<U>(pull_, step_);
            for (Index row = 0; row < 2 * users_; ++row) {
                const Index k = row / 2;
                const float momentum = 0.2F * per_user_[k][3 * layers_ + layer];
                for (Index u = 0; u < U; ++u) {
                    Lanes& move = move_[row % 2][k][u];
                    move = step_[row % 2][k][u] + momentum * move;
                    channel_[row % 2][k][u] += move;
                }
            }
        }
    }

    Likelihood<Cubic> likelihood_;
    const Refiner& net_;
    const Refiner::Evidence& evidence_;
    const Channels& h_;
    Index users_, layers_, length_;
    AdcModel adc_;
    Buffer<Lanes> information_, error_shares_; // by vector of antennas
    Noise noise_{};
    float curvature_ = 0, prior_by_energy_ = 0, mean_posterior_var_ = 0;
    PerUser pilot_energy_{}, power_{}, posterior_var_{};
    Matrix symbols_, gram_, inverse_;
    FixedMultiplier by_symbols_;
    Multiplier by_inverse_;
    Words words_;
    Table ratios_, mean_ratios_, per_block_, per_user_;
    Tile channel_, direction_, pull_, step_, move_;
};

} // namespace

void Refiner::refine(const Evidence& evidence, const Channels& h, std::span<const Noise> noise,
                     const Result& result) const {
    Fit fit(*this, evidence, h);
    for (Index block = 0; block < h.blocks; ++block) {
        fit.refine(block, noise[block], result);
    }
}

} // namespace fewbit
