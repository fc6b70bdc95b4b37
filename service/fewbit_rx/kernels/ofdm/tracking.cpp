// The users' phases, from their equalised symbols.
#include "ofdm/elements.hpp"
#include "ofdm/phases.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::harmonics::WIDEST_RING;

// The fourth harmonic of each unit-power symbol's phase, times its ring's weight.
FEWBIT_INLINE inline Pair weighted_harmonics(const Pair& values, const float* weights) {
    constexpr float LAST = RINGS - 1;
    const Lanes power = values.power();
    const Integers rings =
        __builtin_convertvector(at_most(square_root(power) * (LAST / WIDEST_RING), LAST), Integers);
    Lanes own{};
    for (int lane = 0; lane < LANES; ++lane) {
        own[lane] = weights[rings[lane]];
    }
    const Pair twice = values * values * (1 / (power + TINY));
    return twice * twice * own;
}

// Sets one layer's row of both tables [L, M]: see `search_phases` in ofdm/reference/phases.py.
void layer_evidence(const Plan& plan, Index l, const Complex* values, const float* noise_var,
                    Table<Evidence>& first, Table<Evidence>& fourth) {
    const auto [snr, weight, power] = data_means(plan, l, [&](Elements at) FEWBIT_INLINE {
        const Lanes share = 1 / (1 + at(noise_var));
        return std::array{at.per(noise_var), share, share * at(values).power()};
    });
    const Lanes gain = splat(std::sqrt((1 + 1 / snr) * weight / (power + TINY)));
    const float above_lowest = std::nearbyint(10 * std::log10(snr)) - LOWEST_TABLED_DB;
    const auto row = static_cast<Index>(std::fmin(std::fmax(above_lowest, 0.0F), TABLED_SINRS - 1));
    const float* table = plan.layers[l].ring_weights + row * RINGS;
    for (Index m = 0; m < plan.symbols; ++m) {
        const auto sums = symbol_sums(plan, l, m, [&](Elements at) FEWBIT_INLINE {
            const Pair value = at(values);
            const Pair along = value * at(plan.pilots).conjugate() * at.per(noise_var);
            const Pair harmonic = weighted_harmonics(value * gain, table) * at(plan.data_mask);
            return std::array{along.re, along.im, harmonic.re, harmonic.im};
        });
        first[l][m] = {2 * sums[0], 2 * sums[1]};
        fourth[l][m] = {2 * sums[2], 2 * sums[3]};
    }
}

template <class Value> Table<Value> sum_by_user(const Plan& plan, const Table<Value>& by_layer) {
    Table<Value> found(plan.users, plan.symbols);
    for (Index l = 0; l < plan.layer_count(); ++l) {
        for (Index m = 0; m < plan.symbols; ++m) {
            found[plan.layers[l].user][m] += by_layer[l][m];
        }
    }
    return found;
}

std::span<const double> times_of(const Plan& plan) {
    return {plan.times, static_cast<std::size_t>(plan.symbols)};
}

} // namespace

void acquire_phases(State& state, const Complex* values, const float* noise_var) {
    const Plan& plan = state.plan;
    Table<Evidence> first(plan.layer_count(), plan.symbols);
    Table<Evidence> fourth(plan.layer_count(), plan.symbols);
    state.team.each(plan.layer_count(),
                    [&](Index l) { layer_evidence(plan, l, values, noise_var, first, fourth); });
    first = sum_by_user(plan, first);
    fourth = sum_by_user(plan, fourth);
    for (Index u = 0; u < plan.users; ++u) {
        search_phases(first[u], fourth[u], times_of(plan), state.phases[u]);
    }
}

void follow_phases(State& state, const Complex* values, const float* noise_var,
                   const Complex* mean) {
    const Plan& plan = state.plan;
    Table<double> scores(plan.layer_count(), plan.symbols);
    Table<double> information(plan.layer_count(), plan.symbols);
    state.team.each(plan.layer_count(), [&](Index l) {
        double of_data = 0;
        for (Index m = 0; m < plan.symbols; ++m) {
            const auto sums = symbol_sums(plan, l, m, [&](Elements at) FEWBIT_INLINE {
                const Lanes weight = 2 * at.per(noise_var);
                const Lanes score = (at(values) * at(mean).conjugate()).im * weight;
                return std::array{score, at(plan.pilots).power() * weight,
                                  score * at(plan.data_mask) * score};
            });
            scores[l][m] = sums[0];
            information[l][m] = sums[1];
            of_data += sums[2] / plan.all_data[l];
        }
        for (Index m = 0; m < plan.symbols; ++m) {
            information[l][m] += of_data * plan.data_counts[l][m];
        }
    });
    scores = sum_by_user(plan, scores);
    information = sum_by_user(plan, information);
    for (Index u = 0; u < plan.users; ++u) {
        for (Index m = 0; m < plan.symbols; ++m) {
            state.phases[u][m] +=
                scores[u][m] / std::max(information[u][m], LEAST_PHASE_INFORMATION);
        }
        smooth_phases(state.phases[u], information[u], times_of(plan));
    }
}

void set_sent(State& state, const Complex* mean) {
    const Plan& plan = state.plan;
    const Table<Complex> phasors = state.phasors();
    state.for_runs([&](const Run& run) {
        for (Index k = 0; k < plan.rows; ++k) {
            for (Index m = 0; m < plan.symbols; ++m) {
                const Pair phasor = Pair::of(run.layers[k] == NONE ? 0 : phasors[run.layers[k]][m]);
                for_elements(plan.place(k, m), run.span,
                             [&](Elements at) { at.set(state.sent.data(), at(mean) * phasor); });
            }
        }
    });
}

} // namespace fewbit::ofdm
