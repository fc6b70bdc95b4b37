// The first channel, from the pilots alone. Until the first round, `sent` holds the pilots as they
// were fitted, [K, P, F].
#include "ofdm/bands.hpp"
#include "ofdm/elements.hpp"
#include "ofdm/noise.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::pilots::MOST_ITERATIONS, twin::pilot_plan::FEWEST_WITHOUT_DC,
    twin::pilots::FEWEST_SPARE, twin::pilots::PRESENCE_FALSE_ALARM;
// The terms of the state's gradient that hold the fit, and the residual's correlation with the
// pilots.
constexpr Index FIT = 1;
constexpr Index MISSED = 0;

Complex* fitted_pilot(const State& state, Index row, Index pilot) {
    return &state.sent[(row * state.plan.pilot_count() + pilot) * state.plan.subcarriers];
}

// [K, P].
Entries<Complex> pilots_at(const State& state, Index f) {
    const Plan& plan = state.plan;
    return {&state.sent[f], plan.pilot_count() * plan.subcarriers, plan.subcarriers};
}

// Sets the pilots as they arrive, on one run. The phasors are [L, P].
void turn_pilots(const State& state, const Table<Complex>& phasors, const Run& run) {
    const Plan& plan = state.plan;
    for (Index k = 0; k < plan.rows; ++k) {
        for (Index p = 0; p < plan.pilot_count(); ++p) {
            const Pair phasor = Pair::of(run.layers[k] == NONE ? 0 : phasors[run.layers[k]][p]);
            const Complex* pilot = plan.pilots + plan.place(k, plan.pilot_symbols[p]);
            for_elements(0, run.span, [&](Elements at) {
                at.set(fitted_pilot(state, k, p), at(pilot) * phasor);
            });
        }
    }
}

void find_overlaps(const State& state, Span span) {
    const Plan& plan = state.plan;
    for_elements(0, span, [&](Elements at) {
        for (Index k = 0; k < plan.rows; ++k) {
            for (Index j = 0; j <= k; ++j) {
                Pair sum{};
                for (Index p = 0; p < plan.pilot_count(); ++p) {
                    sum = sum +
                          at(fitted_pilot(state, k, p)).conjugate() * at(fitted_pilot(state, j, p));
                }
                at.set(state.overlap(j, k), sum.conjugate());
                at.set(state.overlap(k, j), sum);
            }
        }
    });
}

// Correlates `pilot_residual` with the pilots.
void match_pilots(const State& state, Index f) {
    multiply({state.plan.rows, state.plan.pilot_count(), state.vectors},
             pilots_at(state, f).conjugated(), state.pilot_residual.column(f),
             state.gradient.column(f, MISSED));
}

// Conjugate gradients, with the coefficients of all pieces for a vector.
class JointFit {
  public:
    JointFit(const State& state, std::span<const Solver> solvers)
        : state_(state), solvers_(solvers) {}

    // From the pilots' correlations with the grid, into the gradient's term FIT.
    void solve(float tolerance) const {
        Vector left =
            each_piece([&](Index i) { return project(state_, piece(i), state_.gradient, MISSED); });
        Vector image = left;
        Vector direction = solve_alone(left);
        Vector found =
            each_piece([&](Index i) { return Dense(left[i].height(), state_.antennas); });
        float error = inner(left, direction);
        for (Index iteration = 0; iteration < MOST_ITERATIONS; ++iteration) {
            Vector change = crossed(direction);
            combine(change, 1, image, 1);
            const float step = error / std::max(inner(direction, change), TINY);
            combine(found, 1, direction, step);
            combine(left, 1, change, -step);
            const Vector correction = solve_alone(left);
            const float earlier = std::exchange(error, inner(left, correction));
            if (error <= tolerance) {
                combine(found, 1, correction, 1);
                break;
            }
            combine(direction, error / earlier, correction, 1);
            combine(image, error / earlier, left, 1);
        }
        expand_all(found);
    }

  private:
    using Vector = std::vector<Dense>;

    [[nodiscard]] const Piece& piece(Index i) const { return state_.plan.pieces[i]; }

    template <class Make> [[nodiscard]] Vector each_piece(const Make& make) const {
        Vector found(solvers_.size(), Dense(0, 0));
        state_.for_pieces([&](Index i) { found[i] = make(i); });
        return found;
    }

    static float inner(const Vector& a, const Vector& b) {
        return sum_over(std::ssize(a), [&](Index i) {
            return real_inner(a[i][0], b[i][0], a[i].height() * a[i].vectors());
        });
    }

    // a = kept·a + added·b.
    static void combine(Vector& a, float kept, const Vector& b, float added) {
        for (std::size_t i = 0; i < a.size(); ++i) {
            std::transform(a[i][0], a[i][a[i].height()], b[i][0], a[i][0],
                           [&](Lanes own, Lanes other) { return kept * own + added * other; });
        }
    }

    [[nodiscard]] Vector solve_alone(const Vector& values) const {
        return each_piece([&](Index i) {
            const Index size = values[i].height();
            return product(size, {solvers_[i].matrix, 1, size}, values[i]);
        });
    }

    void expand_all(const Vector& values) const {
        state_.for_pieces(
            [&](Index i) { expand(state_, piece(i), values[i], state_.gradient, FIT); });
    }

    // What each layer's channel leaks into the others' correlations.
    [[nodiscard]] Vector crossed(const Vector& values) const {
        const Index rows = state_.plan.rows;
        expand_all(values);
        state_.for_runs([&](const Run& run) {
            Table<Complex> others(rows, rows);
            for (Index f = run.span.first; f < run.span.stop; ++f) {
                others.set(
                    [&](Index k, Index j) { return k == j ? Complex{} : state_.overlap(k, j)[f]; });
                multiply({rows, rows, state_.vectors}, {others[0], rows, 1},
                         state_.gradient.column(f, FIT * rows), state_.gradient.column(f, MISSED));
            }
        });
        return each_piece(
            [&](Index i) { return project(state_, piece(i), state_.gradient, MISSED); });
    }

    const State& state_;
    std::span<const Solver> solvers_;
};

float own_power(const State& state, Index row, Index f) {
    return state.overlap(row, row)[f].real();
}

void set_freedom(State& state) {
    const Plan& plan = state.plan;
    const Index pilots = plan.pilot_count();
    const bool* const free_end = plan.without_data + pilots * plan.subcarriers;
    const bool has_free = std::find(plan.without_data, free_end, true) != free_end;
    for (Index p = 0; p < pilots; ++p) {
        Floats taken(plan.subcarriers);
        for (Index k = 0; k < plan.rows; ++k) {
            for_elements(0, {0, plan.subcarriers}, [&](Elements at) {
                at.set(taken.data(), at(taken.data()) + at(fitted_pilot(state, k, p)).power() *
                                                            at(state.leverage[k]));
            });
        }
        for (Index f = 0; f < plan.subcarriers; ++f) {
            const bool is_known =
                has_free ? plan.without_data[p * plan.subcarriers + f] : taken[f] > 0;
            state.freedom[p][f] =
                is_known ? plan.not_centre[f] * std::max(1 - taken[f], LEAST_KEPT) : 0;
        }
    }
}

// The noise along a layer's pilot over what the model says, and its spare dimensions.
std::array<float, 2> pilot_noise(const State& state, const Layer& layer, const Table<>& missed) {
    Lanes energy{};
    Lanes spare{};
    for_elements(0, layer.span, [&](Elements at) {
        const Lanes own = at(state.overlap(layer.row, layer.row)).re;
        const Lanes taken = sum_over(state.plan.rows, [&](Index j) {
            return at(state.overlap(layer.row, j)).power() * at(state.leverage[j]);
        });
        energy += at(missed[layer.row]) / (own + TINY);
        spare += own > 0 ? at_least(1 - taken / (own + TINY), 0) : Lanes{};
    });
    return {(sum_of(energy) + FEWEST_SPARE) / (sum_of(spare) + FEWEST_SPARE),
            sum_of(spare) + FEWEST_SPARE};
}

// Calls work(values of the fit, of the other term, of h), for each vector of a piece.
template <class Work>
void for_piece_vectors(const State& state, const Piece& piece, const Work& work) {
    Lanes* fit = state.gradient.at(FIT * state.plan.rows + piece.row, piece.span.first);
    Lanes* other = state.gradient.at(piece.row, piece.span.first);
    const Lanes* h = state.h.at(piece.row, piece.span.first);
    for (Index i = 0, count = piece.span.size() * state.vectors; i < count; ++i) {
        work(fit[i], other[i], h[i]);
    }
}

} // namespace

std::vector<Span> fit_pilots(State& state, std::span<const Solver> solvers, float tolerance) {
    const Plan& plan = state.plan;
    const Index pilots = plan.pilot_count();
    const Table<Complex> phasors(plan.layer_count(), pilots, [&](Index l, Index p) {
        return state.phasor(l, plan.pilot_symbols[p]);
    });
    const Index left_out = plan.subcarriers < FEWEST_WITHOUT_DC ? NONE : plan.centre;
    Table<Complex> at_dc(plan.rows, pilots);
    set_ramps(state);
    state.for_runs([&](const Run& run) {
        turn_pilots(state, phasors, run);
        if (run.span.first <= left_out && left_out < run.span.stop) {
            at_dc.set([&](Index k, Index p) {
                return std::exchange(fitted_pilot(state, k, p)[left_out], 0);
            });
        }
        find_overlaps(state, run.span);
        for (Index p = 0; p < pilots; ++p) {
            std::copy_n(state.spectrum.at(plan.pilot_symbols[p], run.span.first),
                        run.span.size() * state.vectors,
                        state.pilot_residual.at(p, run.span.first));
        }
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            match_pilots(state, f);
        }
        state.clear_empty_rows(state.gradient, FIT, run);
    });

    for (Index i = 0; i < std::ssize(solvers); ++i) {
        const Piece& piece = plan.pieces[i];
        const float power =
            sum_in(piece.span, [&](Index f) { return own_power(state, piece.row, f); });
        std::fill_n(state.leverage[piece.row] + piece.span.first, piece.span.size(),
                    solvers[i].dimensions / (power + TINY));
        state.fit(0, i).energy = power / as_float(piece.span.size()) + LEAST_ENERGY;
    }
    JointFit(state, solvers).solve(tolerance);

    state.for_runs([&](const Run& run) {
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            const Entries<Complex> sent =
                f == left_out ? Entries<Complex>{at_dc[0], pilots, 1} : pilots_at(state, f);
            const Rows residual = state.pilot_residual.column(f);
            multiply({pilots, plan.rows, state.vectors}, sent.transposed(),
                     state.gradient.column(f, FIT * plan.rows), residual, residual);
            match_pilots(state, f);
        }
    });
    set_freedom(state);
    return survey_pilots(state);
}

void judge_pilots(State& state) {
    static const float DEVIATIONS = normal_threshold(PRESENCE_FALSE_ALARM);
    const Plan& plan = state.plan;
    first_noise(state);
    const Table<> missed = whitened_powers(state, state.gradient, MISSED);
    const Table<> found = whitened_powers(state, state.gradient, FIT * plan.rows);
    const Floats levels = tabulate(plan.layer_count(), [&](Index l) {
        const Layer& layer = plan.layers[l];
        const auto along_pilot = [&](const Table<>& values) {
            return TINY + sum_in(layer.span, [&](Index f) {
                       return own_power(state, layer.row, f) * values[layer.row][f];
                   });
        };
        const auto [level, spare] = pilot_noise(state, layer, missed);
        const float fitted = along_pilot(state.leverage);
        const float deviation = std::sqrt((1 / fitted + 1 / spare) / as_float(state.antennas));
        state.pilot_margin[l] =
            along_pilot(found) / fitted / level / std::exp(DEVIATIONS * deviation);
        return level;
    });
    state.for_pieces([&](Index i) {
        float& energy = state.fit(0, i).energy;
        for_piece_vectors(
            state, plan.pieces[i],
            [scale = 1 / energy](Lanes& fit, Lanes left, Lanes) { fit += left * scale; });
        energy /= std::max(levels[plan.pieces[i].layer], 1.0F);
    });
}

void aim_at_pilot_fit(State& state) {
    state.for_pieces([&](Index i) {
        for_piece_vectors(state, state.plan.pieces[i],
                          [energy = state.fit(0, i).energy](Lanes fit, Lanes& gradient, Lanes h) {
                              gradient = (fit - h) * energy;
                          });
    });
}

void finish_first_channel(State& state) {
    const Plan& plan = state.plan;
    add_tones(state);
    Floats overlapping(plan.subcarriers);
    Floats energy(plan.subcarriers);
    for (Index i = 0; i < std::ssize(plan.pieces); ++i) {
        const float own = state.fit(0, i).energy;
        for (Index f = plan.pieces[i].span.first; f < plan.pieces[i].span.stop; ++f) {
            overlapping[f] += 1;
            energy[f] += own;
        }
    }
    for (Index l = 0; l < plan.layer_count(); ++l) {
        const float error = mean_in(plan.layers[l].span, [&](Index f) {
            return state.fitted[f] * overlapping[f] / energy[f];
        });
        state.noise_scale[l] = state.tuning.first_noise * (1 + error);
    }
}

} // namespace fewbit::ofdm
