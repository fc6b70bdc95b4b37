// The channel from all soft symbols.
#include "ofdm/bands.hpp"
#include "ofdm/elements.hpp"
#include "ofdm/interference.hpp"
#include "ofdm/smoothing.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::channel::MOST_POWER, twin::channel::FEWEST_DRIFT_SYMBOLS, twin::channel::DRIFT_ANTENNAS,
    twin::channel::WORTH_A_DRIFT, twin::channel::DRIFT_FALSE_ALARM;

// The gradient is x̂ᴴ(y - x̂·h) less the Onsager term, and so x̂ᴴy less one small matrix times h.
// Until the next `match`, the state's `matched` holds the symbols x̂ over their noise, [2K, M, F],
// and its `grams` holds that matrix, [2K, 2K, F].
Complex* coupling(const State& state, Index row, Index column) {
    return &state.grams[(row * MOST_TERMS * state.plan.rows + column) * state.plan.subcarriers];
}

void weigh_symbols(const State& state, Span span) {
    const Plan& plan = state.plan;
    const Index second = plan.place(plan.rows, 0);
    const bool drifts = state.terms > 1;
    for (Index k = 0; k < plan.rows; ++k) {
        for (Index m = 0; m < plan.symbols; ++m) {
            Complex* const sent = &state.sent[plan.place(k, m)];
            Complex* const weighted = &state.matched[plan.place(k, m)];
            const float* const by_bin = state.noise.by_bin.data();
            const Lanes ramp = splat(plan.drift_ramp[m]);
            const float weight = 1 / state.noise.by_symbol[m];
            for_elements(0, span, [&](Elements at) FEWBIT_INLINE {
                const Pair own = at(sent) * (at.per(by_bin) * weight);
                at.set(weighted, own);
                at.set(weighted + second, own * ramp);
                if (drifts) {
                    at.set(sent + second, at(sent) * ramp);
                }
            });
        }
    }
}

// Also gives each row's energy in both terms, [2K, F].
void find_couplings(const State& state, Span span, Table<>& energies) {
    const Plan& plan = state.plan;
    const Index rows = plan.rows;
    Table<Pair> symbols(2 * rows, plan.symbols); // the weighted ones, and then those sent
    for_elements(0, span, [&](Elements at) FEWBIT_INLINE {
        symbols.set([&](Index k, Index m) {
            return at(k < rows ? &state.matched[plan.place(k, m)]
                               : &state.sent[plan.place(k - rows, m)]);
        });
        // sums[i] has the ramp to the power of i.
        const auto set = [&](Index k, Index j, const std::array<Pair, 3>& sums) FEWBIT_INLINE {
            const Pair onsager = at(state.overlap(k, j));
            at.set(coupling(state, k, j), sums[0] + onsager);
            at.set(coupling(state, rows + k, j), sums[1]);
            if (state.terms > 1) {
                at.set(coupling(state, k, rows + j), sums[1]);
                at.set(coupling(state, rows + k, rows + j), sums[2] + onsager);
            }
        };
        for (Index k = 0; k < rows; ++k) {
            for (Index j = 0; j <= k; ++j) {
                std::array<Pair, 3> sums{};
                for (Index m = 0; m < plan.symbols; ++m) {
                    const Pair product = symbols[k][m].conjugate() * symbols[rows + j][m];
                    const float ramp = plan.drift_ramp[m];
                    sums = {sums[0] + product, sums[1] + product * splat(ramp),
                            sums[2] + product * splat(ramp * ramp)};
                }
                set(j, k, {sums[0].conjugate(), sums[1].conjugate(), sums[2].conjugate()});
                set(k, j, sums);
                if (j == k) {
                    at.set(energies[k], sums[0].re);
                    at.set(energies[rows + k], sums[2].re);
                }
            }
        }
    });
}

// One term's gradient on a subcarrier, for the first so many vectors of antennas.
void correlate_residual(const State& state, Index term, Index f, Index vectors) {
    const Plan& plan = state.plan;
    const Index first = term * plan.rows;
    const Rows out = state.gradient.column(f, first);
    const Entries<Complex> symbols{&state.matched[plan.place(first, 0) + f], plan.place(1, 0),
                                   plan.subcarriers, true};
    const Entries<Complex> couplings{coupling(state, first, 0) + f,
                                     MOST_TERMS * plan.rows * plan.subcarriers, plan.subcarriers};
    multiply({plan.rows, plan.symbols, vectors}, symbols, state.spectrum.column(f), out);
    multiply({plan.rows, state.terms * plan.rows, vectors}, couplings, state.h.column(f), out, out);
}

// It gives each piece's mean energy in both terms. Before a drift has shown, the second term's
// gradient is only found where `shows_drift` needs it.
std::array<Floats, MOST_TERMS> find_gradients(const State& state) {
    const Plan& plan = state.plan;
    const bool is_probe = state.terms == 1;
    const Index probed = is_probe && state.noise.interference.empty()
                             ? std::min(state.vectors, vectors_for(DRIFT_ANTENNAS))
                             : state.vectors;
    Table<> energies(MOST_TERMS * plan.rows, plan.subcarriers);
    state.for_runs([&](const Run& run) {
        weigh_symbols(state, run.span);
        find_couplings(state, run.span, energies);
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            correlate_residual(state, 0, f, state.vectors);
            correlate_residual(state, 1, f, probed);
            if (is_probe) {
                suppress(state, f, state.gradient.column(f, plan.rows), plan.rows);
            }
        }
    });
    const auto by_piece = [&](Index term) {
        return tabulate(std::ssize(plan.pieces), [&](Index i) {
            const float* own = energies[term * plan.rows + plan.pieces[i].row];
            return mean_in(plan.pieces[i].span, [&](Index f) { return own[f]; });
        });
    };
    return {by_piece(0), by_piece(1)};
}

// Whether the second term's gradient stands out of the noise for some layer.
bool shows_drift(const State& state, const Floats& energies) {
    static const float DEVIATIONS = normal_threshold(DRIFT_FALSE_ALARM);
    const Plan& plan = state.plan;
    const Index antennas = std::min(state.antennas, DRIFT_ANTENNAS);
    Floats powers(energies.size());
    state.for_pieces([&](Index i) {
        const Dense found = project(state, plan.pieces[i], state.gradient, 1, antennas);
        Vectors squares(found.vectors());
        add_squares(found[0], found.height(), squares, [](Index) { return 1.0F; });
        powers[i] = real_inner(squares.data(), state.noise.per_floor.data(), found.vectors()) /
                    (energies[i] + TINY);
    });
    const Floats power = plan.sum_pieces([&](Index i) { return powers[i]; });
    const Floats count = plan.sum_pieces(
        [&](Index i) { return as_float(plan.pieces[i].basis->dimensions() * antennas); });
    for (Index l = 0; l < plan.layer_count(); ++l) {
        const float threshold = std::max(power_threshold(count[l], DEVIATIONS), WORTH_A_DRIFT);
        if (plan.layers[l].may_drift && power[l] > count[l] * threshold) {
            return true;
        }
    }
    return false;
}

void set_step_sizes(State& state, Index term, const Floats& energies) {
    const Plan& plan = state.plan;
    const Tuning& tuning = state.tuning;
    const Floats sure = plan.sum_pieces(
        [&](Index i) { return energies[i] * as_float(plan.pieces[i].span.size()); });
    const Floats unsure = plan.sum_pieces([&](Index i) {
        const Complex* diagonal = state.overlap(plan.pieces[i].row, plan.pieces[i].row);
        return sum_in(plan.pieces[i].span, [&](Index f) { return diagonal[f].real(); });
    });
    for (Index i = 0; i < energies.size(); ++i) {
        const Index l = plan.pieces[i].layer;
        const float size =
            tuning.channel_step * sure[l] / (sure[l] + tuning.channel_damping * unsure[l] + TINY);
        state.fit(term, i).energy = energies[i];
        state.fit(term, i).step_size = term == 0 || plan.layers[l].may_drift ? size : 0;
    }
}

// It gives the dimensions of the noise that the piece has taken up.
float step_piece(State& state, Index term, Index index, const Vectors& root,
                 const Vectors& per_root) {
    const Piece& piece = state.plan.pieces[index];
    Fit& fit = state.fit(term, index);
    const float energy = fit.energy + LEAST_ENERGY;
    Dense found = project(state, piece, state.gradient, term);
    const auto update = [&](const auto& rule) {
        for (Index d = 0; d < found.height(); ++d) {
            for (Index g = 0; g < state.vectors; ++g) {
                rule(found[d][g], fit.coefficients[d][g], g);
            }
        }
    };
    update(
        [&](Lanes& move, Lanes old, Index g) { move = (old + move * (1 / energy)) * per_root[g]; });
    const float fitted = smooth(*piece.basis, found, energy / state.tuning.smoothing,
                                fit.sharpening, state.plan.rows);
    update([&](Lanes& smoothed, Lanes, Index g) { smoothed *= root[g]; });
    const float most = MOST_POWER * as_float(state.plan.size() * state.antennas);
    const float power = real_inner(found[0], found[0], found.height() * state.vectors);
    const float bounded = std::sqrt(most / std::max(power, most));
    update([&](Lanes smoothed, Lanes& old, Index) {
        old += (smoothed * bounded - old) * fit.step_size;
    });
    expand(state, piece, fit.coefficients, state.h, term);
    return fitted;
}

} // namespace

void find_gradient(State& state) {
    const auto energies = find_gradients(state);
    const bool may_drift = state.plan.symbols >= FEWEST_DRIFT_SYMBOLS;
    if (may_drift && state.terms == 1 && shows_drift(state, energies[1])) {
        state.add_term();
        find_gradients(state);
    }
    for (Index term = 0; term < state.terms; ++term) {
        set_step_sizes(state, term, energies[term]);
    }
}

void take_step(State& state, Index term) {
    const Plan& plan = state.plan;
    const Floats& floor = state.noise.by_antenna;
    const Vectors root = by_antenna(state.antennas, [&](Index n) { return std::sqrt(floor[n]); });
    const Vectors per_root =
        by_antenna(state.antennas, [&](Index n) { return 1 / std::sqrt(floor[n]); });
    Floats fitted(std::ssize(plan.pieces));
    state.for_pieces([&](Index i) { fitted[i] = step_piece(state, term, i, root, per_root); });
    if (term == 0) {
        std::fill_n(state.fitted.data(), plan.subcarriers, 0.0F);
    }
    for (Index i = 0; i < fitted.size(); ++i) {
        const Span span = plan.pieces[i].span;
        const float each = fitted[i] / as_float(state.antennas * span.size());
        std::for_each_n(&state.fitted[span.first], span.size(), [&](float& sum) { sum += each; });
    }
}

void channel_moments(const State& state, float* powers, Complex* turns) {
    const Plan& plan = state.plan;
    Index closest = plan.size();
    for (Index f = 1; f < plan.subcarriers; ++f) {
        closest = std::min<Index>(closest, plan.bins[f] - plan.bins[f - 1]);
    }
    state.team.each(plan.layer_count(), [&](Index l) {
        const Layer& layer = plan.layers[l];
        Vectors squares(state.vectors);
        Pair turn{};
        for (Index f = layer.span.first; f < layer.span.stop; ++f) {
            const Lanes* own = state.h.at(layer.row, f);
            const bool has_neighbour =
                f > layer.span.first && plan.bins[f] - plan.bins[f - 1] == closest;
            Pair sum{};
            for (Index g = 0; g < state.vectors; ++g) {
                squares[g] += own[g] * own[g];
                sum = has_neighbour ? sum + Pair{own[g], times_j(own[g])} * own[g - state.vectors]
                                    : sum;
            }
            turn = turn + sum;
        }
        turns[l] = {sum_of(turn.re), sum_of(turn.im)};
        for (Index n = 0; n < state.antennas; ++n) {
            powers[l * state.antennas + n] =
                of_antenna(squares.data(), n) / as_float(layer.span.size());
        }
    });
}

} // namespace fewbit::ofdm
