// How far the symbols can be trusted, and the outputs.
#include <numeric>

#include "flat/outputs.hpp"
#include "tracking/loop.hpp"

namespace fewbit::tracking {
namespace {

namespace verdict = twin::verdict;

// Multiplies `held` by the chance that the first lock has held through each run.
void weigh_lock(const float* nats, Index runs, bool is_suspect, float* held) {
    double later = 1; // the later runs' likelihood after one that is lost, over that after a lock
    Buffer<double> stays(runs);
    for (Index run = runs - 1; run >= 0; --run) {
        const double usual = run > 0 ? verdict::HAZARD : verdict::FIRST_HAZARD;
        const double hazard = is_suspect ? verdict::SUSPECT_HAZARD : usual;
        const double locked =
            std::exp(std::clamp(nats[run], -verdict::MOST_AGAINST, verdict::MOST_NATS));
        const double after_lock = (1 - hazard) * locked + hazard * later;
        stays[run] = (1 - hazard) * locked / after_lock;
        later = (verdict::RELOCK * locked + (1 - verdict::RELOCK) * later) / after_lock;
    }
    double chance = 1;
    for (Index run = 0; run < runs; ++run) {
        chance *= stays[run];
        held[run] *= static_cast<float>(chance);
    }
}

// ln P(0)/P(1) of each bit of a symbol in Gaussian noise.
template <Index DEPTH> void demap(const Pair& value, Lanes per_noise, Lanes* llr) {
    constexpr Index LEVELS = Index{1} << DEPTH;
    std::array<std::array<Lanes, 2>, 2 * DEPTH> sums{}; // by bit, and by its value
    LevelWeights(value, per_noise, DEPTH)
        .visit([&](Index axis, Index level, Lanes, Lanes weight) FEWBIT_INLINE {
            Index margin = 2 * level + 1 - LEVELS;
#pragma GCC unroll 3
            for (Index bit = 0; bit < DEPTH; ++bit) {
                sums[2 * bit + axis][margin < 0 ? 1 : 0] += weight;
                margin = (LEVELS >> (bit + 1)) - std::abs(margin);
            }
        });
    for (Index bit = 0; bit < 2 * DEPTH; ++bit) {
        llr[bit] = logarithm(sums[bit][0] / sums[bit][1]);
    }
}

} // namespace

float Loop::lock_nats(Index k, Index run) const {
    const float rotations = verdict::ROTATIONS[job_.depth > 1 ? 1 : 0];
    const Pair turn = phasor_of(splat(TURN / 4 / rotations));
    const float allowed =
        verdict::NOISE_MARGIN * linear_var_[k][run] + squared(verdict::EVM[job_.depth - 1]);
    Lanes as_measured{};
    Lanes as_allowed{};
    for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
        const Lanes per_noise = 1 / final_noise(k, t);
        const Lanes per_allowed = at_least(per_noise, 1 / allowed);
        Pair value = value_.at(k, t);
        Pair unused{};
        const Lanes straight = nearness(value, per_noise, job_.depth, unused);
        const auto beside = [&](Lanes precision) {
            return exponential(within(nearness(value, precision, job_.depth, unused) - straight,
                                      verdict::MOST_NATS));
        };
        const Lanes sharper = beside(per_allowed) * per_allowed / per_noise;
        Lanes rivals = splat(1);
        for (Index i = 1; real(i) < rotations; ++i) {
            value = value * turn;
            rivals += beside(per_noise);
        }
        const Lanes ratio = (1 - verdict::OUTLIERS) * rotations / rivals;
        as_measured += load(&live_[t]) * logarithm(verdict::OUTLIERS + ratio);
        as_allowed += load(&live_[t]) * logarithm(verdict::OUTLIERS + ratio * sharper);
    }
    return prior_var_[k] * std::max(sum_of(as_allowed), sum_of(as_measured) - verdict::EXCESS_NATS);
}

float Loop::slip_chance(Index k, Index run) const {
    const float variance = run_mean(phase_var_[k], run) + TINY;
    const float tries =
        std::min((common_.wander() + own_.wander()) / variance, 1.0F) * counts_[run];
    const float reach = verdict::PULL_IN[job_.depth > 1 ? 1 : 0];
    return std::min(std::erfc(TURN / 8 / std::sqrt(2 * variance)) +
                        tries * std::erfc(reach / std::sqrt(twin::verdict::SLIP_SPREAD * variance)),
                    1.0F);
}

void Loop::judge_lock() {
    const Index runs = runs_ - pilot_runs_;
    Rows<float> nats(users_ + 1, runs); // the last row is of all users together
    for (Index k = 0; k < users_; ++k) {
        for (Index i = 0; i < runs; ++i) {
            nats[users_][i] += nats[k][i] = lock_nats(k, pilot_runs_ + i);
        }
    }
    for (Index k = 0; k < users_; ++k) {
        job_.user_figures[(block_ * Tracking::USER_FIGURES + Tracking::LOCK_NATS) * users_ + k] =
            std::accumulate(nats[k], nats[k] + runs, 0.0F) / real(std::max<Index>(runs, 1));
        float* held = job_.locked + (block_ * users_ + k) * runs;
        float chance = prior_var_[k] * job_.locked_before[block_ * users_ + k];
        for (Index i = 0; i < runs; ++i) {
            held[i] = chance *= 1 - slip_chance(k, pilot_runs_ + i);
        }
        weigh_lock(nats[k], runs, is_crowded_ || doppler_[k] == DOPPLERS.back(), held);
        weigh_lock(nats[users_], runs, false, held);
    }
}

void Loop::write_symbols(Index k) {
    constexpr std::array DEMAP{demap<1>, demap<2>, demap<MAX_DEPTH>};
    const Index row = block_ * users_ + k;
    const Index bits = 2 * job_.depth;
    Lanes error{};
    Lanes claimed{};
    Lanes held{};
    Lanes lost{};
    for (Index t = first_data_; t < stop_; t += LANES) {
        const Lanes live = load(&live_[t]);
        const Lanes lock = live * job_.locked[row * (runs_ - pilot_runs_) + t / RUN - pilot_runs_];
        const Lanes noise = final_noise(k, t);
        const Lanes per_tail =
            twin::verdict::TAIL +
            twin::verdict::TAIL_BY_GAIN * at_least(linear_var_[k][t / RUN] / noise - 1, 0);
        const Index count = std::min(LANES, stop_ - t);
        const Index first = row * job_.data.times + t - first_data_;
        (mean_.at(k, t) * lock).write(job_.symbols + first, count);
        std::array<Lanes, 2 * MAX_DEPTH> llr{};
        DEMAP[job_.depth - 1](value_.at(k, t), 1 / noise, llr.data());
        for (Index bit = 0; bit < bits; ++bit) {
            const Lanes size = magnitude(llr[bit]);
            const Lanes odds =
                exponential(at_least(-size * inverse_root(1 + size * per_tail), -80));
            const Lanes guess = (1 - lock) / 2 * (1 + odds);
            const Lanes found =
                with_sign(magnitude(logarithm((lock + guess) / (lock * odds + guess))), llr[bit]);
            llr[bit] = lock > 0 ? found : Lanes{};
        }
        for (Index lane = 0; lane < count; ++lane) {
            for (Index bit = 0; bit < bits; ++bit) {
                job_.llr[(first + lane) * bits + bit] = llr[bit][lane];
            }
        }
        error += squared_error(k, t);
        claimed += noise * live;
        held += lock;
        lost += live - lock;
    }
    job_.user_figures[(block_ * Tracking::USER_FIGURES + Tracking::SINR) * users_ + k] =
        sum_of(held) / (std::max(sum_of(error), sum_of(claimed)) + sum_of(lost) + TINY);
}

void Loop::write_ends() {
    float* figures = job_.user_figures + block_ * Tracking::USER_FIGURES * users_;
    Complex* ends = job_.ends + block_ * 2 * antennas_ * users_;
    const std::array times{lead_, stop_ - 1};
    for (Index k = 0; k < users_; ++k) {
        std::array<float, 2> phases{};
        for (Index end = 0; end < 2; ++end) {
            phases[end] = common_.level[0][times[end]] + own_.level[k][times[end]];
            const Pair turn = phasor_of(splat(phases[end] + carrier_[k][times[end]]));
            for (Index n = 0; n < antennas_; ++n) {
                const Pair entries = (end == 0 ? first_ : last_)[k][n / LANES] * turn;
                ends[(end * antennas_ + n) * users_ + k] = entry_of(&entries, n % LANES);
            }
        }
        const float span = real(std::max<Index>(times[1] - times[0], 1));
        figures[Tracking::CFO * users_ + k] =
            job_.cfo[block_ * users_ + k] + (phases[1] - phases[0]) / (TURN * span);
        figures[Tracking::OWN_NOISE * users_ + k] = own_noise_[k];
        figures[Tracking::LINEAR_NOISE * users_ + k] =
            std::accumulate(linear_var_[k], linear_var_[k] + runs_, 0.0F) / real(runs_);
        figures[Tracking::PRESENT * users_ + k] = prior_var_[k];
        figures[Tracking::H_ERROR_VAR * users_ + k] =
            last_var_[k] + std::min(phase_var_[k][times[1]], 1.0F) * power_of(last_[k]);
    }
}

void Loop::write_figures() {
    float level = 0;
    float noise = 0;
    Lanes floor{};
    for (Index run = 0; run < runs_; ++run) {
        level += level_[run] * counts_[run] / (count_ + TINY);
        noise += mean_noise(run) * counts_[run] / (count_ + TINY);
    }
    for (Index v = 0; v < vectors_; ++v) {
        floor += floor_[v] * there_[v];
    }
    float* figures = job_.block_figures + block_ * Tracking::BLOCK_FIGURES;
    figures[Tracking::NOISE_VAR] = level * sum_of(floor) / real(antennas_);
    figures[Tracking::DISTORTION] = noise - figures[Tracking::NOISE_VAR];
    figures[Tracking::GAIN] = gain_;
    if (job_.rounds > 0) {
        figures[Tracking::UNEVENNESS] = floor_spread_ * squared(level / (noise + TINY));
        figures[Tracking::TURNING] = std::max(common_.chance_of_change(), own_.chance_of_change());
        figures[Tracking::DOPPLER] = *std::max_element(doppler_.data(), doppler_.data() + users_);
        figures[Tracking::SOURCES] = real(columns_ - users_);
        figures[Tracking::COMMON_WANDER] = common_.wander();
        figures[Tracking::OWN_WANDER] = own_.wander();
    }
}

} // namespace fewbit::tracking
