#include "tracking/loop.hpp"

namespace fewbit::tracking {

Loop::Loop(const Tracking& job) : job_(job) {
    for (Index k = 0; k < users_; ++k) {
        for (Index t = lead_; t < first_data_; ++t) {
            const Complex sent = job.pilot[k * job.training.times + t - lead_];
            pilot_.re[k][t] = sent.real();
            pilot_.im[k][t] = sent.imag();
        }
    }
    for (Index v = 0; v < vectors_; ++v) {
        there_[v] = first_lanes(antennas_ - v * LANES);
    }
    for (Index t = 0; t < times_; t += LANES) {
        const Lanes time = lane_numbers() + real(t);
        chirp_.set(0, t, phasor_of(time * time * (TURN / 2 / real(times_))));
    }
}

void Loop::run(Index block) {
    block_ = block;
    gain_ = 1;
    has_offset_ = false;
    set_columns(users_);
    read_bounds();
    for (Index run = 0; run < runs_; ++run) {
        dequantize(run, true);
    }
    if (job_.rounds == 0) {
        gauge();
        return;
    }
    read_carriers();
    if (stop_ > first_data_) {
        read_channel();
        for (Index run = 0; run < runs_; ++run) {
            level_[run] = 1;
            predict_channel(run);
        }
        listen(START);
    }
    acquire();
    if (listen(CHANNEL)) {
        acquire();
    }
    fit_own_noise();
    is_crowded_ = columns_ >= 2 * users_;
    refine();
    listen(DECISIONS);
    using twin::loop::SOURCE_ROUNDS;
    const auto more = static_cast<Index>(
        SOURCE_ROUNDS[std::min<Index>(columns_ - users_, std::ssize(SOURCE_ROUNDS) - 1)]);
    for (Index round = 1; round < job_.rounds + more; ++round) {
        refine();
        if (round == job_.rounds && job_.data.bits > 1) {
            listen(DECISIONS);
        }
    }
    judge_lock();
    for (Index k = 0; k < users_; ++k) {
        write_symbols(k);
    }
    write_ends();
    write_figures();
}

void Loop::gauge() {
    read_channel();
    for (Index run = 0; run < runs_; ++run) {
        level_[run] = run > 0 ? level_[run - 1] : 1;
        predict_channel(run);
        look(run);
        dequantize(run, false);
        look(run);
    }
    const auto [power, deviation] = measure_gain();
    gain_ = std::sqrt(power);
    job_.block_figures[block_ * Tracking::BLOCK_FIGURES + Tracking::GAIN_DEVIATION] =
        deviation / power;
    write_figures();
}

void Loop::acquire() {
    read_channel();
    const float* offset = job_.offset + 3 * block_;
    locks_.start(offset[0], offset[1], offset[2]);
    for (Index run = 0; run < runs_; ++run) {
        level_[run] = run > 0 ? level_[run - 1] : 1;
        if (run == pilot_runs_) {
            open_data();
        }
        predict_channel(run);
        predict_phases(run, 1);
        look(run);
        lock_phases(run);
        for (Index pass = 0; pass < twin::loop::PASSES; ++pass) {
            explain(run, twin::symbol_fit::FORWARD_ITERATIONS);
            fit_level(run);
            if (!filter_channel(run)) {
                break;
            }
        }
        advance_channel();
    }
    fit_noise();
}

void Loop::refine() {
    for (Index run = 0; run < runs_; ++run) {
        dequantize(run, false);
    }
    separate_sources();
    smooth_phases();
    smooth_channel();
    for (Index run = 0; run < runs_; ++run) {
        explain(run, twin::symbol_fit::ITERATIONS);
    }
    fit_own_noise();
    fit_sources();
    fit_noise();
}

void Loop::set_columns(Index count) {
    if (count != columns_) {
        columns_ = count;
        propagation_ = Propagation(count, twin::equalize::DAMPING);
        gram_ = inverse_ = Matrix(count, count);
    }
}

float Loop::mean_noise(Index run) const {
    Lanes sum{};
    for (Index v = 0; v < vectors_; ++v) {
        sum += noise(run, v) * there_[v];
    }
    return sum_of(sum) / real(antennas_);
}

float Loop::power_of(const Pair* column) const {
    Lanes sum{};
    for (Index v = 0; v < vectors_; ++v) {
        sum += column[v].power();
    }
    return sum_of(sum) / real(antennas_);
}

float Loop::run_mean(const float* row, Index run) const {
    Lanes sum{};
    for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
        sum += load(row + t) * load(&live_[t]);
    }
    return sum_of(sum) / std::max(counts_[run], 1.0F);
}

} // namespace fewbit::tracking

void fewbit::Tracking::run() const {
    tracking::Loop loop(*this);
    for (Index block = 0; block < blocks; ++block) {
        loop.run(block);
    }
}
