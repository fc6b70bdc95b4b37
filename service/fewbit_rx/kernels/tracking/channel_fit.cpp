// Each entry of the channel is a walk that takes a step in each run.
#include "tracking/loop.hpp"

namespace fewbit::tracking {
namespace {

// One real part of an entry of this power, under a Jakes spectrum of this Doppler.
struct Motion {
    Motion(float doppler, float power)
        : turn(TURN * doppler * real(RUN)), slope_var(splat(power * turn * turn / 4)),
          wander{Lanes{}, splat(power * turn * turn * turn / 4)} {}

    [[nodiscard]] Walk start(Lanes level, float variance, float age) const {
        return {level, Lanes{}, variance / 2 + age * age * slope_var, age * slope_var, slope_var};
    }

    float turn;
    Lanes slope_var;
    Wander wander;
};

// In runs, from the time that a given channel is known best at to the middle of the first run.
float age_of(const Tracking& job) {
    return job.training.times > 0
               ? 0
               : 0.5F + twin::channel_fit::AGE_A_USER * real(job.users) / real(RUN);
}

} // namespace

void Loop::read_channel() {
    fitted_.fill(Lanes{});
    std::fill_n(prior_var_.data(), users_, 1.0F);
    std::fill_n(own_noise_.data(), users_, 0.0F);
    for (Index k = 0; k < users_; ++k) {
        std::fill_n(start_[k], vectors_, Pair{});
        for (Index n = 0; n < antennas_; ++n) {
            const Complex entry = job_.h[(block_ * antennas_ + n) * users_ + k] * gain_;
            start_[k][n / LANES].re[n % LANES] = entry.real();
            start_[k][n / LANES].im[n % LANES] = entry.imag();
        }
        start_var_[k] = job_.h_error_var[block_ * users_ + k] * gain_ * gain_ +
                        twin::channel_fit::LEAST_ERROR * power_of(start_[k]) + TINY;
        for (Index i = 0; i < SETTINGS; ++i) {
            const Motion motion(DOPPLERS[i], power_of(start_[k]));
            forward_.nats[k][i] = i == 0 ? twin::channel_fit::STILL_NATS : 0;
            for (Index v = 0; v < vectors_; ++v) {
                Walk* walks = forward_.walks[k * SETTINGS + i] + 2 * v;
                walks[0] = motion.start(start_[k][v].re, start_var_[k], age_of(job_));
                walks[1] = motion.start(start_[k][v].im, start_var_[k], age_of(job_));
            }
        }
    }
}

void Loop::take_column(Index run, Index k, const Walk* walks) {
    for (Index v = 0; v < vectors_; ++v) {
        held_[place(run, k)][v] =
            channel_[place(run, k)][v] = {walks[2 * v].level, walks[2 * v + 1].level};
    }
}

void Loop::predict_channel(Index run) {
    for (Index k = 0; k < users_; ++k) {
        take_column(run, k, forward_.likeliest(k));
    }
    for (Index c = users_; c < columns_; ++c) {
        std::copy_n(start_[c], vectors_, channel_[place(run, c)]);
        std::copy_n(start_[c], vectors_, held_[place(run, c)]);
    }
}

void Loop::correlate(Index run) {
    const Index start = run * RUN;
    for (Index c = 0; c < columns_; ++c) {
        for (Index v = 0; v < vectors_; ++v) {
            std::array<Pair, 4> sums{};
            for (Index t = start; t < start + RUN; t += 4) {
                in_step<4>([&](Index i) FEWBIT_INLINE {
                    sums[i] = plus_inner(sums[i], samples_[t + i][v], rotated_.one(c, t + i));
                });
            }
            correlation_[place(run, c)][v] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
        }
        for (Index row = 0; row <= c; ++row) {
            Pair sum{};
            for (Index t = start; t < start + RUN; t += LANES) {
                sum = plus_inner(sum, rotated_.at(row, t), rotated_.at(c, t));
            }
            const Complex entry = total_of(sum) + errors_[run][row * most_columns_ + c];
            energies_[run][c * most_columns_ + row] = std::conj(entry);
            energies_[run][row * most_columns_ + c] = entry;
        }
    }
}

std::array<Sighting, 2> Loop::sight_channel(Index run, Index column, Index v) const {
    std::array<Pair, 2> explained{};
    for (Index j = 0; j < columns_; ++j) {
        explained[0] = plus_product(explained[0], channel_[place(run, j)][v],
                                    Pair::of(energies_[run][j * most_columns_ + column]));
        std::swap(explained[0], explained[1]); // two sums, so that neither waits for itself
    }
    const Lanes precision = 2 * there_[v] / noise(run, v);
    const Pair pull =
        (correlation_[place(run, column)][v] - explained[0] - explained[1]) * precision;
    const Lanes information = precision * energies_[run][column * (most_columns_ + 1)].real();
    const Pair& centre = channel_[place(run, column)][v];
    return {{{centre.re, pull.re, information}, {centre.im, pull.im, information}}};
}

// What a run says of a user's column, without the turn that is the phase's to follow.
void Loop::sight_shape(Index run, Index k, Sighting* seen) const {
    const Walk* before = forward_.likeliest(k);
    Lanes turn{};
    Lanes energy{};
    for (Index v = 0; v < vectors_; ++v) {
        const auto parts = sight_channel(run, k, v);
        for (Index part = 0; part < 2; ++part) {
            const auto [centre, score, information] = parts[part];
            const Lanes level = before[2 * v + part].level;
            seen[2 * v + part] = {level, score + information * (centre - level), information};
        }
        const Pair level{before[2 * v].level, before[2 * v + 1].level};
        turn += seen[2 * v + 1].score * level.re - seen[2 * v].score * level.im;
        energy += seen[2 * v].information * level.power();
    }
    const float angle = sum_of(turn) / (sum_of(energy) + TINY);
    for (Index j = 0; j < 2 * vectors_; j += 2) {
        seen[j].score += angle * seen[j].information * before[j + 1].level;
        seen[j + 1].score -= angle * seen[j].information * before[j].level;
    }
}

bool Loop::filter_channel(Index run) {
    correlate(run);
    Buffer<Sighting> seen(2 * vectors_);
    bool is_fast = false;
    for (Index k = 0; k < users_; ++k) {
        sight_shape(run, k, seen.data());
        for (Index i = 0; i < SETTINGS; ++i) {
            Lanes nats{};
            for (Index j = 0; j < 2 * vectors_; ++j) {
                (updated_.walks[k * SETTINGS + i][j] = forward_.walks[k * SETTINGS + i][j])
                    .observe(seen[j], nats);
            }
            updated_.nats[k][i] = forward_.nats[k][i] + sum_of(nats);
        }
        is_fast = is_fast || DOPPLERS[updated_.setting(k)] >= twin::channel_fit::FAST_DOPPLER;
        take_column(run, k, updated_.likeliest(k));
    }
    return is_fast;
}

void Loop::advance_channel() {
    std::swap(forward_, updated_);
    for (Index k = 0; k < users_; ++k) {
        const float power = power_of(start_[k]);
        for (Index i = 0; i < SETTINGS; ++i) {
            const Motion motion(DOPPLERS[i], power);
            for (Index j = 0; j < 2 * vectors_; ++j) {
                forward_.walks[k * SETTINGS + i][j].advance(motion.wander);
            }
        }
    }
}

// Over the sightings that `smoothers_` hold for so many vectors of antennas. Gives their nats.
float Loop::filter_column(Index c, float doppler, Index vectors) {
    const bool is_given = c < users_ && first_data_ == 0;
    const float power = power_of(start_[c]);
    const float error_var = c < users_ ? start_var_[c] : 0;
    const Motion motion(doppler, power);
    Lanes nats{};
    for (Index j = 0; j < 2 * vectors; ++j) {
        const Lanes given = j % 2 == 0 ? start_[c][j / 2].re : start_[c][j / 2].im;
        Walk walk = motion.start(is_given ? given : Lanes{}, error_var + (is_given ? 0 : power),
                                 age_of(job_));
        nats += smoothers_[static_cast<std::size_t>(j)].filter(walk, motion.wander, runs_);
    }
    return sum_of(nats);
}

void Loop::smooth_column(Index c) {
    Smoother* parts = smoothers_.data();
    for (Index run = 0; run < runs_; ++run) {
        for (Index v = 0; v < vectors_; ++v) {
            const auto seen = sight_channel(run, c, v);
            parts[2 * v].sightings[run] = seen[0];
            parts[2 * v + 1].sightings[run] = seen[1];
        }
    }
    const Index judges = std::min(vectors_, twin::channel_fit::JUDGING_ANTENNAS / LANES);
    std::array<float, SETTINGS> nats{twin::channel_fit::STILL_NATS};
    for (Index i = 0; i < SETTINGS; ++i) {
        nats[i] += filter_column(c, DOPPLERS[i], judges);
    }
    doppler_[c] = DOPPLERS[std::ranges::max_element(nats) - nats.begin()];
    filter_column(c, doppler_[c], vectors_);
    Lanes last_var{};
    for (Index v = 0; v < vectors_; ++v) {
        parts[2 * v].smooth(runs_);
        parts[2 * v + 1].smooth(runs_);
        const Smoothed* re = parts[2 * v].found.data();
        const Smoothed* im = parts[2 * v + 1].found.data();
        for (Index run = 0; run < runs_; ++run) {
            const Pair level = channel_[place(run, c)][v] = {re[run].level, im[run].level};
            held_[place(run, c)][v] =
                run < pilot_runs_ ? level : Pair{re[run].held_out, im[run].held_out};
            if (run < pilot_runs_) {
                fitted_[run][v] += re[run].variance * parts[2 * v].sightings[run].information /
                                   std::max(counts_[run], 1.0F);
            }
        }
        const auto at_time = [&](Index time) {
            const Index run = time / RUN;
            const float middle =
                real(std::max(run * RUN, lead_) + std::min(run * RUN + RUN, stop_) - 1) / 2;
            const float lag = (real(time) - middle) / real(RUN);
            return Pair{re[run].level + lag * re[run].slope, im[run].level + lag * im[run].slope};
        };
        first_[c][v] = at_time(lead_);
        last_[c][v] = at_time(stop_ - 1);
        last_var += 2 * re[runs_ - 1].variance * there_[v];
    }
    last_var_[c] = sum_of(last_var) / real(antennas_);
}

void Loop::smooth_channel() {
    for (Index run = 0; run < runs_; ++run) {
        correlate(run);
    }
    fitted_.fill(Lanes{});
    for (Index c = 0; c < columns_; ++c) {
        smooth_column(c);
    }
}

} // namespace fewbit::tracking
