// The lanes are the symbol times of a block's two windows.
#include "core/dequantize.hpp"
#include "core/products.hpp"
#include "flat/steps.hpp"

namespace fewbit {
namespace {

using twin::survey::WINDOW, twin::survey::PROBES, twin::survey::TINY;

float limit(const std::array<float, 2>& terms, float deviation) {
    return terms[0] + terms[1] * deviation;
}

// Sums over the times, still in lanes.
struct AntennaSums {
    Lanes energy, expected, real, imag;
};
struct UserSums {
    Lanes matched, error, posterior_var, power, moment, moment_noise, leverage, turn, turn_noise;
};

float squared(float value) { return value * value; }

class Survey {
  public:
    Survey(const Surveyor& job, const Codes& codes)
        : job_(job), codes_(codes), antennas_(codes.antennas), users_(job.users),
          second_(std::max(WINDOW, round_up(job.times - WINDOW, 4))),
          count_(std::min(job.times, WINDOW) + std::max<Index>(job.times - second_, 0)),
          probe_count_(job.hears_colour ? std::min(count_, PROBES) : 0), h_(antennas_, users_),
          probes_(antennas_, probe_count_), by_h_(antennas_, users_),
          by_probes_(antennas_, probe_count_), words_(antennas_, 2 * WINDOW), symbols_(users_),
          scores_(antennas_), products_(std::max(users_, PROBES)), antenna_sums_(antennas_),
          user_sums_(users_), energy_(antennas_), expected_(antennas_) {
        float mean = 0;
        for (Index i = 0; i < count_; ++i) {
            lags_[i] = static_cast<float>(i < WINDOW ? i : second_ + i - WINDOW);
            mean += lags_[i] / static_cast<float>(count_);
        }
        for (Index i = 0; i < count_; ++i) {
            lags_[i] -= mean;
        }
    }

    void run(Index block, float* figures) {
        h_.read(job_.h + block * antennas_ * users_, antennas_, users_, 1);
        by_h_.set(h_);
        words_.read_times(codes_, block, 0, std::min(count_, WINDOW));
        if (count_ > WINDOW) {
            words_.read_times(codes_, block, second_, count_ - WINDOW, WINDOW);
        }
        std::fill_n(antenna_sums_.data(), antennas_, AntennaSums{});
        std::fill_n(user_sums_.data(), users_, UserSums{});
        alike_ = Lanes{};
        blur_ = static_cast<float>(users_) * job_.h_error_var[block];
        noise_ = job_.noise_var[block] + blur_;
        for (Index k = 0; k < users_; ++k) {
            Lanes gain{};
            for (Index n = 0; n < h_.stride(); n += LANES) {
                const Lanes re = load(h_.real(k) + n);
                const Lanes im = load(h_.imag(k) + n);
                gain += re * re + im * im;
            }
            gains_[k] = sum_of(gain) / static_cast<float>(antennas_);
        }
        for_each_tile(count_, [&]<Index U>(Index lane) { add_tile<U>(block, lane); });
        for (Index n = 0; n < antennas_; ++n) {
            energy_[n] = sum_of(antenna_sums_[n].energy);
            expected_[n] = sum_of(antenna_sums_[n].expected) + TINY;
        }
        conclude(figures);
    }

  private:
    // One vector of a row of x or x_var. No vector lies across the two windows.
    [[nodiscard]] Lanes read(const float* rows, Index block, Index row, Index lane) const {
        const Index time = lane < WINDOW ? lane : second_ + lane - WINDOW;
        const Index count = count_ - lane;
        return count > 0 ? load_first(rows + (block * 2 * users_ + row) * job_.times + time, count)
                         : Lanes{};
    }

    template <Index U> void add_tile(Index block, Index lane) {
        Strip deviation;
        for (Index u = 0; u < U; ++u) {
            const Index first = lane + u * LANES;
            Lanes variance = splat(noise_);
            for (Index k = 0; k < users_; ++k) {
                symbols_.set(k, u, read(job_.x, block, 2 * k, first),
                             read(job_.x, block, 2 * k + 1, first));
                const Lanes posterior_var = read(job_.x_var, block, 2 * k, first) +
                                            read(job_.x_var, block, 2 * k + 1, first);
                variance += gains_[k] * posterior_var;
                user_sums_[k].posterior_var += posterior_var;
            }
            deviation[u] = square_root(variance / 2);
        }
        by_h_.multiply<U>(symbols_, scores_);
        for (Index u = 0; u < U; ++u) {
            score(job_.step[block], deviation[u], lane, u);
        }
        if (lane == 0) {
            take_probes();
        }
        by_probes_.multiply_adjoint<U>(scores_, products_);
        for (Index probe = 0; probe < probe_count_; ++probe) {
            for (Index u = 0; u < U; ++u) {
                const Lanes re = products_[REAL][probe][u];
                const Lanes im = products_[IMAG][probe][u];
                const auto itself = lane_numbers() == static_cast<float>(probe - lane - u * LANES);
                alike_ += itself ? Lanes{} : re * re + im * im;
            }
        }
        by_h_.multiply_adjoint<U>(scores_, products_);
        for (Index k = 0; k < users_; ++k) {
            for (Index u = 0; u < U; ++u) {
                add_user(user_sums_[k], {symbols_[REAL][k][u], symbols_[IMAG][k][u]},
                         {products_[REAL][k][u], products_[IMAG][k][u]}, deviation[u],
                         load(&lags_[lane + u * LANES]));
            }
        }
    }

    // From each antenna's prediction to its score, in place.
    void score(float step, Lanes deviation, Index lane, Index u) {
        const Adc adc(codes_.bits, step);
        const Lanes present = first_lanes(count_ - lane - u * LANES);
        const Lanes per_deviation = 1 / deviation;
        for (Index n = 0; n < antennas_; ++n) {
            const auto codes = words_.codes(n, lane + u * LANES);
            const std::array mean{scores_[REAL][n][u], scores_[IMAG][n][u]};
            const auto [re, im] = job_.thresholds.values == nullptr
                                      ? adc.moments(codes, mean, per_deviation)
                                      : behind_thresholds(n, codes, mean, per_deviation);
            const Lanes real = present * re.first;
            const Lanes imag = present * im.first;
            scores_.set(n, u, real, imag);
            AntennaSums& sums = antenna_sums_[n];
            sums.energy += real * real + imag * imag;
            sums.expected += present * (re.curvature() + im.curvature());
            sums.real += real;
            sums.imag += imag;
        }
    }

    [[nodiscard]] std::array<Moments, 2> behind_thresholds(Index n, const Adc::Parts<2>& codes,
                                                           const Adc::Parts<2>& mean,
                                                           Lanes per_deviation) const {
        Adc::Parts<2> upper{};
        Adc::Parts<2> lower{};
        for (Index axis = 0; axis < 2; ++axis) {
            const auto bin = bin_of(codes[axis], job_.thresholds.count, splat(Thresholds::FAR),
                                    [&](Index i) { return splat(job_.thresholds.at(n, axis, i)); });
            upper[axis] = (bin[0] - mean[axis]) * per_deviation;
            lower[axis] = (bin[1] - mean[axis]) * per_deviation;
        }
        return Adc::between(upper, lower);
    }

    void take_probes() {
        for (Index probe = 0; probe < probe_count_; ++probe) {
            for (Index n = 0; n < antennas_; ++n) {
                probes_.real(probe)[n] = scores_[REAL][n][probe / LANES][probe % LANES];
                probes_.imag(probe)[n] = scores_[IMAG][n][probe / LANES][probe % LANES];
            }
        }
        by_probes_.set(probes_);
    }

    // Errors here lack a factor that is known only at the end.
    static void add_user(UserSums& sums, std::array<Lanes, 2> symbol, std::array<Lanes, 2> matched,
                         Lanes deviation, Lanes lag) {
        const Lanes energy = matched[REAL] * matched[REAL] + matched[IMAG] * matched[IMAG];
        const Lanes power = symbol[REAL] * symbol[REAL] + symbol[IMAG] * symbol[IMAG];
        const Lanes turn =
            (matched[IMAG] * symbol[REAL] - matched[REAL] * symbol[IMAG]) * deviation;
        sums.matched += energy;
        sums.error += energy * deviation * deviation;
        sums.power += power;
        sums.moment += turn * lag;
        sums.moment_noise += (turn * lag) * (turn * lag);
        sums.leverage += power * lag * lag;
        sums.turn += turn;
        sums.turn_noise += turn * turn;
    }

    // Fills each user's figures and the alarms on users; returns their mean noise.
    float conclude_users(float* alarms) const {
        const auto count = static_cast<float>(count_);
        float mean_noise = 0;
        float most_noise = 0;
        float power = 0;
        float mean_posterior_var = 0;
        float rotation = 0;
        float common = 0;
        float common_noise = 0;
        for (Index k = 0; k < users_; ++k) {
            float information = TINY;
            for (Index n = 0; n < antennas_; ++n) {
                information += expected_[n] * (squared(h_.real(k)[n]) + squared(h_.imag(k)[n]));
            }
            const UserSums& sums = user_sums_[k];
            const float factor = 2 * count / information;
            const float noise = sum_of(sums.matched) / information;
            const float posterior_var = sum_of(sums.posterior_var);
            const float moment = factor * sum_of(sums.moment);
            const float moment_noise = squared(factor) * sum_of(sums.moment_noise) + TINY;
            const float turn_noise = squared(factor) * sum_of(sums.turn_noise) + TINY;
            const float sinr =
                1 / ((squared(factor) * sum_of(sums.error) + posterior_var) / count + TINY);
            alarms[Surveyor::ALARMS + k] = sinr;
            alarms[Surveyor::ALARMS + users_ + k] =
                moment / (sum_of(sums.leverage) + TINY) / (2 * std::numbers::pi_v<float>);
            mean_noise += noise / static_cast<float>(users_);
            most_noise = std::max(most_noise, noise);
            power += (sum_of(sums.power) + posterior_var) / (count * static_cast<float>(users_));
            mean_posterior_var += posterior_var / (count * static_cast<float>(users_));
            rotation = std::max(
                {rotation, squared(moment) / moment_noise / twin::survey::OWN_SLOPE_LIMIT,
                 squared(factor * sum_of(sums.turn)) / turn_noise / twin::survey::PHASE_LIMIT});
            common += moment * sinr;
            common_noise += moment_noise * squared(sinr);
        }
        alarms[USER_NOISE] =
            most_noise / limit(twin::survey::USER_NOISE_LIMIT, 1 / std::sqrt(count));
        alarms[POWER] =
            std::abs(power - 1) /
            (limit(twin::survey::POWER_LIMIT, 1 / std::sqrt(count * static_cast<float>(users_))) +
             mean_posterior_var);
        alarms[ROTATION] =
            std::max(rotation, squared(common) / common_noise / twin::survey::COMMON_SLOPE_LIMIT);
        return mean_noise;
    }

    void conclude(float* alarms) const {
        const auto antennas = static_cast<float>(antennas_);
        float total = TINY;
        float weight = 0;
        float offsets = 0;
        float ratios = 0;
        float squares = 0;
        float unsure = 0;
        for (Index n = 0; n < antennas_; ++n) {
            total += energy_[n];
            weight += expected_[n];
            offsets +=
                squared(sum_of(antenna_sums_[n].real)) + squared(sum_of(antenna_sums_[n].imag));
            ratios += energy_[n] / expected_[n] / antennas;
            squares += squared(energy_[n] / expected_[n]) / antennas;
            unsure += 1 / (expected_[n] * antennas);
        }
        const float user_noise = conclude_users(alarms);
        alarms[USER_NOISE] /= std::max(total / weight, twin::survey::LEAST_USUAL);
        alarms[NOISE] = total / weight / limit(twin::survey::NOISE_LIMIT, 1 / std::sqrt(weight));
        alarms[DC] = offsets / total / limit(twin::survey::DC_LIMIT, 1 / std::sqrt(antennas));
        alarms[COLOUR] =
            probe_count_ == 0
                ? 0
                : colour(std::min(user_noise * weight / total, 1.0F),
                         blur_ / noise_ * weight / (2 * antennas * static_cast<float>(count_)));
        alarms[UNEVEN] =
            (squares / (squared(ratios) + TINY) - 1) / limit(twin::survey::UNEVEN_LIMIT, unsure);
    }

    [[nodiscard]] float colour(float left, float error_share) const {
        Lanes chance{};
        for (Index n = 0; n < probes_.stride(); n += LANES) {
            const Lanes energy = load_first(energy_.data() + n, antennas_ - n);
            for (Index probe = 0; probe < probe_count_; ++probe) {
                const Lanes re = load(probes_.real(probe) + n);
                const Lanes im = load(probes_.imag(probe) + n);
                const Lanes own = re * re + im * im;
                chance += own * (energy - own);
            }
        }
        const float share = static_cast<float>(users_) / static_cast<float>(antennas_);
        const float white =
            (share * left * left + 1 - share) / (squared(share * left + 1 - share) + TINY) +
            2 * squared(error_share) / share;
        const auto pairs = static_cast<float>(probe_count_ * count_);
        return sum_of(alike_) / (sum_of(chance) + 1) / white /
               limit(twin::survey::COLOUR_LIMIT, 1 / std::sqrt(pairs));
    }

    enum Alarm : std::uint8_t { NOISE, USER_NOISE, POWER, DC, ROTATION, COLOUR, UNEVEN };

    Lanes alike_{};
    const Surveyor& job_;
    const Codes& codes_;
    Index antennas_, users_, second_, count_, probe_count_;
    float blur_ = 0, noise_ = 0;
    Matrix h_, probes_;
    Multiplier by_h_, by_probes_;
    Words words_;
    Tile symbols_, scores_, products_;
    Buffer<AntennaSums> antenna_sums_;
    Buffer<UserSums> user_sums_;
    Floats energy_, expected_;
    std::array<float, MAX_USERS> gains_{};
    std::array<float, 2 * WINDOW> lags_{};
};

} // namespace

void Surveyor::run(const Codes& codes) const {
    Survey survey(*this, codes);
    for (Index block = 0; block < codes.blocks; ++block) {
        survey.run(block, figures + block * (ALARMS + 2 * users));
    }
}

} // namespace fewbit
