// What the first data show before any is decided: the gain, who sends, and the carrier offsets.
#include "tracking/loop.hpp"

namespace fewbit::tracking {
namespace {

using twin::opening::CLEAR;
using twin::opening::OPENING_RUNS, twin::opening::GRID, twin::opening::SIDE,
    twin::opening::OWN_SIDE;
constexpr Index REACH = SIDE + OWN_SIDE;
constexpr Index VECTORS = round_up(REACH + 1, LANES) / LANES;

// [time, offset]: what undoes each offset in a fourth harmonic, and trusts later times less.
const Waveforms& derotations() {
    static const Waveforms TABLE = [] {
        Waveforms table(OPENING_RUNS * RUN, VECTORS * LANES);
        for (Index t = 0; t < OPENING_RUNS * RUN; ++t) {
            for (Index f = 0; f < VECTORS * LANES; f += LANES) {
                const Lanes offset = (lane_numbers() + real(f)) * GRID;
                table.set(t, f,
                          phasor_of(offset * (-4 * TURN * real(t))) *
                              splat(2 * std::exp(-real(t) / twin::opening::COHERENCE)));
            }
        }
        return table;
    }();
    return TABLE;
}

} // namespace

void Loop::open_data() {
    const float level = level_[pilot_runs_];
    const auto look_ahead = [&] {
        for (Index run = pilot_runs_; run < std::min(runs_, pilot_runs_ + OPENING_RUNS); ++run) {
            level_[run] = run > pilot_runs_ ? level_[run - 1] : level;
            predict_channel(run);
            predict_phases(run, 0);
            look(run);
        }
    };
    look_ahead();
    if (const auto [power, deviation] = measure_gain();
        first_data_ == 0 &&
        std::abs(power - 1) > std::max(CLEAR * deviation, twin::opening::POWER_SLACK)) {
        gain_ *= std::sqrt(power);
        read_channel();
        look_ahead();
    }
    for (Index k = 0; k < users_; ++k) {
        const Heard heard = hear(k, OPENING_RUNS);
        const float most = std::min({twin::opening::SILENT_POWER + CLEAR * heard.deviation(0), 0.5F,
                                     1 - CLEAR * heard.deviation(1)});
        prior_var_[k] = heard.power < most && !heard.is_constant ? 0 : 1;
    }
    search_offsets();
}

Heard Loop::hear(Index k, Index runs) const {
    Lanes count{};
    Lanes energy{};
    Lanes variance{};
    Pair sum{};
    for (Index t = first_data_; t < std::min(times_, first_data_ + runs * RUN); t += LANES) {
        count += load(&live_[t]);
        energy += value_.at(k, t).power();
        variance += load(value_var_[k] + t) * load(&live_[t]);
        sum = sum + value_.at(k, t);
    }
    const float total = sum_of(count) + TINY;
    const float noise = sum_of(variance) / total + TINY;
    const float power = sum_of(energy) / total - noise;
    const float steady = std::norm(total_of(sum) / total) - CLEAR * noise / total;
    return {power, noise, total, steady > std::max(power, twin::opening::SILENT_POWER) / 2};
}

std::array<float, 2> Loop::measure_gain() const {
    std::array<Heard, MAX_USERS> heard{};
    float strongest = 0;
    for (Index k = 0; k < users_; ++k) {
        heard[k] = hear(k, twin::opening::GAIN_RUNS);
        strongest = std::max(strongest, heard[k].power - CLEAR * heard[k].deviation(0));
    }
    float total = 0;
    float sum = 0;
    for (Index k = 0; k < users_ && strongest > 0; ++k) {
        if (heard[k].power > twin::opening::SENDING_SHARE * strongest && !heard[k].is_constant) {
            const float weight = 1 / squared(heard[k].deviation(strongest));
            total += weight;
            sum += weight * heard[k].power;
        }
    }
    return total > 0 ? std::array{sum / total, 1 / std::sqrt(total)} : std::array{1.0F, 1.0F};
}

// The nats of each offset on the grid, from one user's fourth harmonics.
void Loop::weigh_offsets(Index k, float* evidence) const {
    constexpr float LAST_RING = Tracking::RINGS - 1;
    const Index count = std::min(times_ - first_data_, OPENING_RUNS * RUN);
    std::array<float, OPENING_RUNS * RUN> re{};
    std::array<float, OPENING_RUNS * RUN> im{};
    for (Index i = 0; i < count; i += LANES) {
        const Index run = pilot_runs_ + i / RUN;
        const float* row =
            job_.ring_weights + static_cast<Index>(sinr_row(linear_var_[k][run])) * Tracking::RINGS;
        const Pair value = value_.at(k, first_data_ + i);
        const Lanes rings = at_most(
            square_root(value.power()) * (LAST_RING / twin::harmonics::WIDEST_RING), LAST_RING);
        Lanes weights{};
        for (Index lane = 0; lane < LANES; ++lane) {
            weights[lane] = row[static_cast<Index>(rings[lane])];
        }
        const Pair twice = value * value * (1 / (value.power() + TINY));
        const Pair term = twice * twice * (weights * prior_var_[k]);
        store(&re[i], term.re);
        store(&im[i], term.im);
    }
    // Opposite offsets share their products.
    const Waveforms& table = derotations();
    std::array<Pair, VECTORS> sums{};
    for (Index i = 0; i < count; ++i) {
        for (Index v = 0; v < VECTORS; ++v) {
            const Pair turn = table.at(i, v * LANES);
            sums[v] = {sums[v].re + turn.re * re[i], sums[v].im + turn.im * im[i]};
        }
    }
    for (Index f = 0; f <= REACH; ++f) {
        const Complex parts = entry_of(sums.data(), f);
        evidence[REACH + f] = parts.real() - parts.imag();
        evidence[REACH - f] = parts.real() + parts.imag();
    }
}

void Loop::search_offsets() {
    namespace opening = twin::opening;
    Rows<float> evidence(users_, 2 * REACH + 1 + LANES);
    for (Index k = 0; k < users_; ++k) {
        weigh_offsets(k, evidence[k]);
    }
    const auto prior = [](const std::array<float, 3>& frequency, Lanes place, float still_nats) {
        const Lanes miss = place * GRID - frequency[1];
        const float variance = frequency[2] + GRID * GRID;
        return (place == 0 ? splat(still_nats) : Lanes{}) - miss * miss / (2 * variance);
    };
    const auto best_own = [&](Index k, Index common) {
        std::pair best{splat(-std::numeric_limits<float>::infinity()), Lanes{}};
        for (Index own = -OWN_SIDE; own <= OWN_SIDE; ++own) {
            const Lanes nats =
                load(evidence[k] + REACH + common + own) +
                prior(locks_.level_and_frequency(k), splat(real(own)), opening::OWN_NATS);
            best = {greatest(nats, best.first), nats > best.first ? splat(real(own)) : best.second};
        }
        return best;
    };
    Floats nats(2 * SIDE + 1 + LANES);
    for (Index common = -SIDE; common <= SIDE; common += LANES) {
        Lanes sum = prior(locks_.level_and_frequency(users_), lane_numbers() + real(common),
                          opening::COMMON_NATS);
        for (Index k = 0; k < users_; ++k) {
            sum += best_own(k, common).first;
        }
        store(&nats[common + SIDE], sum);
    }
    const Index common =
        std::max_element(nats.data(), nats.data() + 2 * SIDE + 1) - nats.data() - SIDE;
    for (Index k = 0; k < users_; ++k) {
        locks_.settle(k, best_own(k, common).second[0] * GRID, GRID);
    }
    locks_.settle(users_, real(common) * GRID, GRID);
}

} // namespace fewbit::tracking
