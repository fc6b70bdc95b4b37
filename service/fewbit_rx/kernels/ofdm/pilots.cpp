// The first channel, from the pilots alone. Until the first round, `sent` holds the pilots as they
// were fitted, [K, P, F].
#include "ofdm/bands.hpp"
#include "ofdm/elements.hpp"
#include "ofdm/noise.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::channel::MOTION_ANTENNAS;
using twin::pilots::MOST_ITERATIONS, twin::pilot_plan::FEWEST_WITHOUT_DC,
    twin::pilots::FEWEST_SPARE, twin::pilots::PRESENCE_FALSE_ALARM;
constexpr float SAME_SCALE = 1e-5; // a factor this near to 1 is 1, but for its rounding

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

// Correlates the first antennas of `pilot_residual` with the pilots, into the gradient.
void match_pilots(const State& state, Span span, Index vectors) {
    for (Index f = span.first; f < span.stop; ++f) {
        multiply({state.plan.rows, state.plan.pilot_count(), vectors},
                 pilots_at(state, f).conjugated(), state.pilot_residual.column(f),
                 state.gradient.column(f));
    }
}

// Conjugate gradients, with the coefficients of all pieces for a vector.
class JointFit {
  public:
    JointFit(const State& state, std::span<const Solver> solvers, Index term)
        : state_(state), solvers_(solvers), term_(term) {}

    // From the pilots' correlations with the grid, into that term of h.
    void solve(float tolerance) const {
        Vector left =
            each_piece([&](Index i) { return project(state_, piece(i), state_.gradient, 0); });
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
        state_.for_pieces([&](Index i) { expand(state_, piece(i), values[i], state_.h, term_); });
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
                         state_.h.column(f, term_ * rows), state_.gradient.column(f));
            }
        });
        return each_piece([&](Index i) { return project(state_, piece(i), state_.gradient, 0); });
    }

    const State& state_;
    std::span<const Solver> solvers_;
    Index term_;
};

float own_power(const State& state, Index row, Index f) {
    return state.overlap(row, row)[f].real();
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

// Calls work(of one term of h, of the gradient, of its second half), for each vector of a piece.
template <class Work>
void for_piece_vectors(const State& state, Index term, const Piece& piece, const Work& work) {
    Lanes* h = state.h.at(term * state.plan.rows + piece.row, piece.span.first);
    Lanes* gradient = state.gradient.at(piece.row, piece.span.first);
    Lanes* spare = state.gradient.at(state.plan.rows + piece.row, piece.span.first);
    for (Index i = 0, count = piece.span.size() * state.vectors; i < count; ++i) {
        work(h[i], gradient[i], spare[i]);
    }
}

// Gives a term's fit what its prior has kept from it, from the residual's correlation.
void remove_bias(State& state, Index term) {
    state.for_pieces([&](Index i) {
        for_piece_vectors(state, term, state.plan.pieces[i],
                          [scale = 1 / state.fit(term, i).energy](Lanes& fit, Lanes left, Lanes) {
                              fit += left * scale;
                          });
    });
}

// Fits each mode in turn to what the ones before have left.
class ModeFits {
  public:
    ModeFits(State& state, const Modes& modes, std::span<const Solver> solvers)
        : state_(state), plan_(state.plan), modes_(modes), solvers_(solvers),
          left_out_(plan_.subcarriers < FEWEST_WITHOUT_DC ? NONE : plan_.centre),
          at_dc_(plan_.rows, plan_.pilot_count()), taken_(plan_.pilot_count(), plan_.subcarriers) {}

    void run(float tolerance) {
        const Floats all = tabulate(plan_.layer_count(), [](Index) { return 1.0F; });
        read_pilots();
        turn(0, all);
        fit(0, tolerance);
        Floats shown = all;
        for (Index mode = 1; mode < modes_.count; ++mode) {
            if (mode <= twin::pilots::LAST_TESTED_MODE) {
                turn(mode, all);
                shown = shows();
            }
            if (total_of(shown) == 0) {
                break;
            }
            state_.add_term();
            turn(mode, shown);
            fit(mode, tolerance);
            correlate(state_.vectors);
            remove_bias(state_, mode);
        }
        // The pilots are judged by the first mode.
        if (modes_.count > 1) {
            turn(0, all);
        }
        if (state_.terms > 1) {
            weigh(0);
        }
        correlate(state_.vectors);
    }

  private:
    void read_pilots() const {
        state_.for_runs([&](const Run& run) {
            for (Index p = 0; p < plan_.pilot_count(); ++p) {
                const Lanes* from = state_.spectrum.at(plan_.pilot_symbols[p], run.span.first);
                std::transform(from, from + run.span.size() * state_.vectors,
                               state_.pilot_residual.at(p, run.span.first),
                               [kept = modes_.heeded[p]](Lanes values) { return values * kept; });
            }
        });
    }

    // Sets one mode's pilots, for the layers whose `shown` is 1.
    void turn(Index mode, const Floats& shown) {
        const Index pilots = plan_.pilot_count();
        const Table<Complex> phasors(plan_.layer_count(), pilots, [&](Index l, Index p) {
            const float weight = modes_.weights[(l * modes_.count + mode) * pilots + p];
            return state_.phasor(l, plan_.pilot_symbols[p]) * weight * shown[l];
        });
        state_.for_runs([&](const Run& run) { turn_pilots(state_, phasors, run); });
        if (left_out_ != NONE) {
            at_dc_.set([&](Index k, Index p) {
                return std::exchange(fitted_pilot(state_, k, p)[left_out_], 0);
            });
        }
    }

    void correlate(Index vectors) const {
        state_.for_runs([&](const Run& run) { match_pilots(state_, run.span, vectors); });
    }

    // The pilots' overlaps, leverage and energy.
    void weigh(Index mode) {
        state_.for_runs([&](const Run& run) { find_overlaps(state_, run.span); });
        for (Index i = 0; i < std::ssize(solvers_); ++i) {
            const Piece& piece = plan_.pieces[i];
            const float power =
                sum_in(piece.span, [&](Index f) { return own_power(state_, piece.row, f); });
            std::fill_n(state_.leverage[piece.row] + piece.span.first, piece.span.size(),
                        solvers_[i].dimensions / (power + TINY));
            state_.fit(mode, i).energy = power / as_float(piece.span.size()) + LEAST_ENERGY;
        }
    }

    void fit(Index mode, float tolerance) {
        const Index pilots = plan_.pilot_count();
        weigh(mode);
        correlate(state_.vectors);
        JointFit(state_, solvers_, mode).solve(tolerance);
        state_.for_runs([&](const Run& run) {
            for (Index f = run.span.first; f < run.span.stop; ++f) {
                const Entries<Complex> sent =
                    f == left_out_ ? Entries<Complex>{at_dc_[0], pilots, 1} : pilots_at(state_, f);
                const Rows residual = state_.pilot_residual.column(f);
                multiply({pilots, plan_.rows, state_.vectors}, sent.transposed(),
                         state_.h.column(f, mode * plan_.rows), residual, residual);
            }
        });
        take_freedom(mode);
    }

    void take_freedom(Index mode) {
        const Index width = plan_.subcarriers;
        const bool* const free_end = plan_.without_data + plan_.pilot_count() * width;
        const bool has_free = std::find(plan_.without_data, free_end, true) != free_end;
        for (Index p = 0; p < plan_.pilot_count(); ++p) {
            float* const taken = taken_[p];
            float* const freedom = state_.freedom[p];
            for (Index k = 0; k < plan_.rows; ++k) {
                for_elements(0, {0, width}, [&](Elements at) {
                    const Lanes own = at(fitted_pilot(state_, k, p)).power();
                    at.set(taken, at(taken) + own * at(state_.leverage[k]));
                });
            }
            for (Index f = 0; f < width; ++f) {
                const bool is_free = has_free ? plan_.without_data[p * width + f] : taken[f] > 0;
                const bool is_known = mode == 0 ? is_free : freedom[f] > 0;
                const float kept = plan_.not_centre[f] * modes_.heeded[p];
                freedom[f] = is_known ? kept * std::max(1 - taken[f], LEAST_KEPT) : 0;
            }
        }
    }

    // [pieces]: the mean energy of the pilots as they were last turned.
    [[nodiscard]] Floats energies() const {
        return tabulate(std::ssize(plan_.pieces), [&](Index i) {
            const Piece& piece = plan_.pieces[i];
            Lanes sum{};
            for (Index p = 0; p < plan_.pilot_count(); ++p) {
                for_elements(0, piece.span, [&](Elements at) {
                    sum += at(fitted_pilot(state_, piece.row, p)).power();
                });
            }
            return sum_of(sum) / as_float(piece.span.size());
        });
    }

    // [2, F]: the residual's energy on the first antennas, and its dimensions.
    [[nodiscard]] Table<> residual_there(Index antennas) const {
        Table<> found(2, plan_.subcarriers);
        for (Index f = 0; f < plan_.subcarriers; ++f) {
            Lanes squares{};
            for (Index p = 0; p < plan_.pilot_count(); ++p) {
                const Lanes* values = state_.pilot_residual.at(p, f);
                for (Index g = 0; g < vectors_for(antennas) && state_.freedom[p][f] > 0; ++g) {
                    squares += values[g] * values[g];
                }
                found[1][f] += as_float(antennas) * state_.freedom[p][f];
            }
            found[0][f] = sum_of(squares);
        }
        return found;
    }

    // [L]: 1 where the mode that was last turned shows, and 0 elsewhere.
    [[nodiscard]] Floats shows() const {
        static const float DEVIATIONS = normal_threshold(twin::channel::MOTION_FALSE_ALARM);
        const Index antennas = std::min(state_.antennas, MOTION_ANTENNAS);
        correlate(vectors_for(antennas));
        const Floats energy = energies();
        const Floats powers =
            power_in_pieces(state_, energy, by_antenna(antennas, [](Index) { return 1; }));
        const Floats counts = tabulate(energy.size(), [&](Index i) {
            return energy[i] > 0 ? as_float(plan_.pieces[i].basis->dimensions() * antennas) : 0;
        });
        const Table<> there = residual_there(antennas);
        Table<> left = there;
        for (Index i = 0; i < energy.size(); ++i) {
            const Span span = plan_.pieces[i].span;
            for (Index f = span.first; f < span.stop; ++f) {
                left[0][f] -= powers[i] / as_float(span.size());
                left[1][f] -= counts[i] / as_float(span.size());
            }
        }
        left.set([&](Index i, Index f) { return std::max(left[i][f], LEAST_KEPT * there[i][f]); });
        const Floats power = plan_.sum_pieces([&](Index i) { return powers[i]; });
        const Floats count = plan_.sum_pieces([&](Index i) { return counts[i]; });
        return tabulate(plan_.layer_count(), [&](Index l) {
            const float rest =
                TINY + sum_in(plan_.layers[l].span, [&](Index f) { return left[0][f]; });
            const float spare =
                TINY + sum_in(plan_.layers[l].span, [&](Index f) { return left[1][f]; });
            const float chance = DEVIATIONS * std::sqrt(1 / (count[l] + TINY) + 1 / spare);
            const float nats = std::log((power[l] + TINY) / (count[l] + TINY) * spare / rest);
            return nats > std::max(chance, std::log(twin::channel::WORTH_A_TERM)) ? 1.0F : 0.0F;
        });
    }

    State& state_;
    const Plan& plan_;
    const Modes& modes_;
    std::span<const Solver> solvers_;
    Index left_out_;
    Table<Complex> at_dc_; // [K, P]: the pilots on the subcarrier that is left out
    Table<> taken_;        // [P, F]: the share of each element's noise that the fits hold
};

// Turns one piece's modes into its terms. A term has none of the lower modes.
void mix_modes(State& state, Index index, const float* to_terms, Index modes) {
    const Piece& piece = state.plan.pieces[index];
    for (Index term = 0; term < state.terms; ++term) {
        const float* shares = to_terms + (piece.layer * modes + term) * modes;
        Dense& own = state.fit(term, index).coefficients;
        own.scale_rows([&](Index) { return shares[term]; });
        for (Index mode = term + 1; mode < state.terms; ++mode) {
            std::transform(own[0], own[own.height()], state.fit(mode, index).coefficients[0],
                           own[0],
                           [&](Lanes sum, Lanes more) { return sum + more * shares[mode]; });
        }
        if (state.terms > 1 || std::abs(shares[0] - 1) > SAME_SCALE) {
            expand(state, piece, own, state.h, term);
        }
    }
}

} // namespace

std::vector<Span> fit_pilots(State& state, const Modes& modes, std::span<const Solver> solvers,
                             float tolerance) {
    set_ramps(state);
    ModeFits(state, modes, solvers).run(tolerance);
    return survey_pilots(state);
}

void judge_pilots(State& state) {
    static const float DEVIATIONS = normal_threshold(PRESENCE_FALSE_ALARM);
    const Plan& plan = state.plan;
    first_noise(state);
    const Table<> missed = whitened_powers(state, state.gradient, 0);
    const Table<> found = whitened_powers(state, state.h, 0);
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
    remove_bias(state, 0);
    for (Index term = 0; term < state.terms; ++term) {
        for (Index i = 0; i < std::ssize(plan.pieces); ++i) {
            state.fit(term, i).energy /= std::max(levels[plan.pieces[i].layer], 1.0F);
        }
    }
}

void aim_at_pilot_fit(State& state, Index term, bool is_first) {
    state.for_pieces([&](Index i) {
        for_piece_vectors(
            state, term, state.plan.pieces[i],
            [is_first, energy = state.fit(term, i).energy](Lanes& h, Lanes& gradient, Lanes& fit) {
                if (is_first) {
                    fit = std::exchange(h, Lanes{});
                }
                gradient = (fit - h) * energy;
            });
    });
}

void finish_first_channel(State& state, const float* to_terms, Index modes) {
    const Plan& plan = state.plan;
    state.for_pieces([&](Index i) { mix_modes(state, i, to_terms, modes); });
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
