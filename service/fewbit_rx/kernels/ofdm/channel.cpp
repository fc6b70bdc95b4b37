// The channel from all soft symbols.
#include "ofdm/bands.hpp"
#include "ofdm/elements.hpp"
#include "ofdm/interference.hpp"
#include "ofdm/smoothing.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::channel::MOST_POWER, twin::channel::MOTION_ANTENNAS, twin::channel::WORTH_A_TERM,
    twin::channel::MOTION_FALSE_ALARM;

// A term's gradient is x̂ᴴ(y - x̂·h) less the Onsager term, and so x̂ᴴy less one small matrix times h.
// Until the next `match`, the state's `matched` holds that term's symbols x̂ over their noise,
// [K, M, F], and its `grams` holds that matrix, [K, terms·K, F].
Complex* coupling(const State& state, Index row, Index column) {
    return &state.grams[(row * state.terms * state.plan.rows + column) * state.plan.subcarriers];
}

// Also gives `sent` the symbols that this term meets.
void weigh_symbols(const State& state, Index term, const Run& run) {
    const Plan& plan = state.plan;
    for (Index k = 0; k < plan.rows; ++k) {
        for (Index m = 0; m < plan.symbols; ++m) {
            Complex* const sent = &state.sent[plan.place(k, m)];
            Complex* const through = sent + plan.place(term * plan.rows, 0);
            Complex* const weighted = &state.matched[plan.place(k, m)];
            const float* const by_bin = state.noise.by_bin.data();
            const Lanes factor = splat(plan.factors(run.layers[k], term)[m]);
            const float weight = 1 / state.noise.by_symbol[m];
            for_elements(0, run.span, [&](Elements at) FEWBIT_INLINE {
                const Pair own = at(sent) * factor;
                at.set(weighted, own * (at.per(by_bin) * weight));
                at.set(through, own);
            });
        }
    }
}

// Also gives each row's energy, [K, F]. Those with the other terms need their `sent`.
void find_couplings(const State& state, Index term, Span span, Table<>& energies) {
    const Plan& plan = state.plan;
    const Index rows = plan.rows;
    Table<Pair> weighted(rows, plan.symbols);
    Table<Pair> sent(rows, plan.symbols);
    const auto inner = [&](Index k, Index j) FEWBIT_INLINE {
        Pair sum{};
        for (Index m = 0; m < plan.symbols; ++m) {
            sum = sum + weighted[k][m].conjugate() * sent[j][m];
        }
        return sum;
    };
    for_elements(0, span, [&](Elements at) FEWBIT_INLINE {
        weighted.set([&](Index k, Index m) { return at(&state.matched[plan.place(k, m)]); });
        for (Index other = 0; other < std::max(state.terms, term + 1); ++other) {
            const Index first = other * rows;
            sent.set([&](Index k, Index m) { return at(&state.sent[plan.place(first + k, m)]); });
            for (Index k = 0; k < rows; ++k) {
                if (other == term) {
                    at.set(energies[k], inner(k, k).re);
                }
                for (Index j = 0; j < rows && other < state.terms; ++j) {
                    const Pair onsager = other == term ? at(state.overlap(k, j)) : Pair{};
                    at.set(coupling(state, k, first + j), inner(k, j) + onsager);
                }
            }
        }
    });
}

// One term's gradient, for the first so many vectors of antennas. Gives each piece's mean energy.
Floats correlate_residual(const State& state, Index term, Index vectors) {
    const Plan& plan = state.plan;
    const Index inner = state.terms * plan.rows;
    Table<> energies(plan.rows, plan.subcarriers);
    state.for_runs([&](const Run& run) {
        for (Index other = 1; other < state.terms && term == 0; ++other) {
            weigh_symbols(state, other, run);
        }
        weigh_symbols(state, term, run);
        find_couplings(state, term, run.span, energies);
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            const Rows out = state.gradient.column(f);
            const Entries<Complex> symbols{&state.matched[f], plan.place(1, 0), plan.subcarriers,
                                           true};
            const Entries<Complex> couplings{&state.grams[f], inner * plan.subcarriers,
                                             plan.subcarriers};
            multiply({plan.rows, plan.symbols, vectors}, symbols, state.spectrum.column(f), out);
            multiply({plan.rows, inner, vectors}, couplings, state.h.column(f), out, out);
        }
    });
    return tabulate(std::ssize(plan.pieces), [&](Index i) {
        const float* own = energies[plan.pieces[i].row];
        return mean_in(plan.pieces[i].span, [&](Index f) { return own[f]; });
    });
}

// Whether the gradient of one more term stands out of the noise for some layer.
bool shows_next_term(const State& state) {
    static const float DEVIATIONS = normal_threshold(MOTION_FALSE_ALARM);
    const Plan& plan = state.plan;
    const Index antennas = std::min(state.antennas, MOTION_ANTENNAS);
    const bool is_white = state.noise.interference.empty();
    const Floats energies =
        correlate_residual(state, state.terms, is_white ? vectors_for(antennas) : state.vectors);
    suppress(state, state.gradient, plan.rows);
    const Floats powers = power_in_pieces(state, energies, state.noise.per_floor);
    const Floats power = plan.sum_pieces([&](Index i) { return powers[i]; });
    const Floats count = plan.sum_pieces([&](Index i) {
        return energies[i] > 0 ? as_float(plan.pieces[i].basis->dimensions() * antennas) : 0;
    });
    for (Index l = 0; l < plan.layer_count(); ++l) {
        const float chance = power_threshold(std::max(count[l], 1.0F), DEVIATIONS);
        if (power[l] > count[l] * std::max(chance, WORTH_A_TERM)) {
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
        state.fit(term, i).step_size = size;
    }
}

// It gives the dimensions of the noise that the piece has taken up.
float step_piece(State& state, Index term, Index index, const Vectors& root,
                 const Vectors& per_root) {
    const Piece& piece = state.plan.pieces[index];
    Fit& fit = state.fit(term, index);
    const float energy = fit.energy + LEAST_ENERGY;
    Dense found = project(state, piece, state.gradient, 0);
    const auto update = [&](const auto& rule) {
        for (Index d = 0; d < found.height(); ++d) {
            for (Index g = 0; g < state.vectors; ++g) {
                rule(found[d][g], fit.coefficients[d][g], g);
            }
        }
    };
    update(
        [&](Lanes& move, Lanes old, Index g) { move = (old + move * (1 / energy)) * per_root[g]; });
    if (std::exchange(fit.is_new, false) && term > 0) {
        fit.sharpening = state.fit(0, index).sharpening;
    }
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

Floats power_in_pieces(const State& state, const Floats& energies, const Vectors& weights) {
    const Index antennas = std::min(state.antennas, MOTION_ANTENNAS);
    Floats powers(energies.size());
    state.for_pieces([&](Index i) {
        const Dense found = project(state, state.plan.pieces[i], state.gradient, 0, antennas);
        Vectors squares(found.vectors());
        add_squares(found[0], found.height(), squares, [](Index) { return 1.0F; });
        powers[i] =
            real_inner(squares.data(), weights.data(), found.vectors()) / (energies[i] + TINY);
    });
    return powers;
}

bool find_gradient(State& state, Index term) {
    if (term == state.terms) {
        if (term == state.plan.most_terms || !shows_next_term(state)) {
            return false;
        }
        state.add_term();
    }
    set_step_sizes(state, term, correlate_residual(state, term, state.vectors));
    return true;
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
        for (Index row = layer.row; row < state.terms * plan.rows; row += plan.rows) {
            for (Index f = layer.span.first; f < layer.span.stop; ++f) {
                const Lanes* own = state.h.at(row, f);
                const bool has_neighbour =
                    f > layer.span.first && plan.bins[f] - plan.bins[f - 1] == closest;
                Pair sum{};
                for (Index g = 0; g < state.vectors; ++g) {
                    squares[g] += own[g] * own[g];
                    sum = has_neighbour
                              ? sum + Pair{own[g], times_j(own[g])} * own[g - state.vectors]
                              : sum;
                }
                turn = turn + sum;
            }
        }
        turns[l] = {sum_of(turn.re), sum_of(turn.im)};
        for (Index n = 0; n < state.antennas; ++n) {
            powers[l * state.antennas + n] =
                of_antenna(squares.data(), n) / as_float(layer.span.size());
        }
    });
}

} // namespace fewbit::ofdm
