// Each user's phase: a known carrier offset, a walk that all share, and one of its own.
#include "tracking/loop.hpp"

namespace fewbit::tracking {

void Loop::read_carriers() {
    const Index origin = first_data_ > 0 ? lead_ : -1; // the time that h is of
    for (Index k = 0; k < users_; ++k) {
        const double cfo = job_.cfo[block_ * users_ + k];
        for (Index t = 0; t < times_; ++t) {
            const double cycles = cfo * static_cast<double>(t - origin);
            carrier_[k][t] = TURN * static_cast<float>(cycles - std::floor(cycles));
        }
    }
}

void Loop::predict_phases(Index run, float slope_share) {
    const auto common = locks_.level_and_frequency(users_);
    for (Index k = 0; k < users_; ++k) {
        const auto own = locks_.level_and_frequency(k);
        const float slope = TURN * (common[1] + own[1]) * slope_share;
        for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
            const Lanes lag = lane_numbers() + real(t - std::max(run * RUN, lead_));
            store(phase_[k] + t, common[0] + own[0] + slope * lag);
        }
    }
}

float Loop::phase_efficiency(Index k, Index run) const {
    const float row = sinr_row(run_mean(value_var_[k], run));
    const auto below = static_cast<Index>(row);
    const float* table = job_.phase_efficiency + below;
    return run < pilot_runs_ ? 1 : prior_var_[k] * std::lerp(table[0], table[1], row - real(below));
}

void Loop::lock_phases(Index run) {
    const Index first = std::max(run * RUN, lead_);
    const Index stop = std::min((run + 1) * RUN, stop_);
    std::array<float, MAX_USERS> efficiency{};
    std::array<PhaseLocks::Symbol, MAX_USERS> symbols;
    for (Index k = 0; k < users_; ++k) {
        efficiency[k] = phase_efficiency(k, run);
    }
    for (Index t = first; t < stop; ++t) {
        for (Index k = 0; k < users_; ++k) {
            symbols[k] = {{value_.re[k][t], value_.im[k][t]},
                          {pilot_.re[k][t], pilot_.im[k][t]},
                          phase_[k][t],
                          value_var_[k][t],
                          efficiency[k] * live_[t],
                          t < first_data_ ? 0 : job_.depth};
        }
        locks_.advance(symbols.data(), t - first);
    }
    locks_.choose();
    for (Index t = first; t < stop; ++t) {
        float mean = 0;
        for (Index k = 0; k < users_; ++k) {
            phase_[k][t] = locks_.predicted(k, t - first) + locks_.predicted(users_, t - first);
            mean += phase_[k][t] / real(users_);
        }
        for (Index k = 0; k < users_; ++k) {
            own_.level[k][t] = phase_[k][t] - mean;
        }
    }
}

void Loop::smooth_phases() {
    for (Index k = 0; k < users_; ++k) {
        for (Index run = 0; run < runs_; ++run) {
            const float efficiency = phase_efficiency(k, run);
            for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
                const Lanes precision = 2 / load(value_var_[k] + t);
                const Pair mean = mean_.at(k, t);
                store(own_.score[k] + t, precision * (value_.at(k, t) * mean.conjugate()).im);
                store(own_.information[k] + t,
                      precision * efficiency * (mean.power() + load(mean_var_[k] + t)));
            }
        }
    }
    for (Index t = 0; t < times_; t += LANES) {
        // Any centre would do; one near the answer keeps the digits of the likelihood.
        const Lanes centre = load(phase_[0] + t) - load(own_.level[0] + t);
        Lanes score{};
        Lanes information{};
        for (Index k = 0; k < users_; ++k) {
            const Lanes miss = centre + load(own_.level[k] + t) - load(phase_[k] + t);
            score += load(own_.score[k] + t) - load(own_.information[k] + t) * miss;
            information += load(own_.information[k] + t);
        }
        store(common_.centre[0] + t, centre);
        store(common_.score[0] + t, score);
        store(common_.information[0] + t, information);
    }
    float frequency = locks_.level_and_frequency(users_)[1];
    for (Index k = 0; k < users_; ++k) {
        frequency += locks_.level_and_frequency(k)[1] / real(users_);
    }
    common_.smooth(lead_, stop_, frequency);
    for (Index k = 0; k < users_; ++k) {
        for (Index t = 0; t < times_; t += LANES) {
            store(own_.centre[k] + t, load(phase_[k] + t) - load(common_.held_out[0] + t));
        }
    }
    own_.smooth(lead_, stop_, 0);
    for (Index k = 0; k < users_; ++k) {
        for (Index t = 0; t < times_; t += LANES) {
            const Lanes phase = load(common_.held_out[0] + t) + load(own_.held_out[k] + t);
            const Pair before = phasor(k, t);
            const Lanes kept = 1 - own_noise_[k] / load(value_var_[k] + t);
            store(phase_[k] + t, phase);
            store(phase_var_[k] + t, load(common_.variance[0] + t) + load(own_.variance[k] + t));
            rotated_.set(k, t, rotated_.at(k, t) + mean_.at(k, t) * (phasor(k, t) - before) * kept);
        }
    }
}

} // namespace fewbit::tracking
