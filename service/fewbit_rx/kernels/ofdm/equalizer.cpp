// Each layer's symbols, with the other layers taken out. The twin is ofdm/reference/equalizer.py.
#include "ofdm/elements.hpp"
#include "ofdm/interference.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::equalizer::LARGEST_MISFIT, twin::equalizer::LEAST_INFORMATION,
    twin::equalizer::CALIBRATION_RANGE;

// [F], between two rows of h, of any terms.
const Complex* gram_of(const State& state, Index row, Index column) {
    return &state.grams[(row * state.terms * state.plan.rows + column) * state.plan.subcarriers];
}

// Equalizes one run, a vector of subcarriers at a time.
class RunEqualizer {
  public:
    RunEqualizer(const State& state, const Run& run, const Table<Complex>& phasors, bool denoises)
        : state_(state), plan_(state.plan), span_(run.span), rows_(plan_.rows),
          propagation_(rows_, state.tuning.damping),
          gram_size_(state.terms * state.terms * rows_ * (rows_ + 1) / 2),
          grams_(round_up(span_.size(), LANES) / LANES * gram_size_),
          phasors_(plan_.symbols, rows_,
                   [&](Index m, Index k) {
                       return run.layers[k] == NONE ? Complex{1} : phasors[run.layers[k]][m];
                   }),
          factors_(plan_.symbols, state.terms * rows_, [&](Index m, Index i) {
              return plan_.factors(run.layers[i / state.terms], i % state.terms)[m];
          }) {
        for (Index k = 0; k < rows_; ++k) {
            const Index l = run.layers[k];
            const bool is_gaussian = l == NONE || plan_.layers[l].precoded || !denoises;
            propagation_.user(k).depth = is_gaussian ? 0 : plan_.layers[l].depth;
            propagation_.user(k).noise_scale = l == NONE ? 1 : state.noise_scale[l];
        }
        for_elements(0, span_, [&](Elements columns) { read_grams(columns); });
    }

    // Symbol by symbol, which is the arrays' order in memory.
    void run(SoftSymbols priors, const Complex* ici, Index iterations, const Equalized& out) {
        for (Index m = 0; m < plan_.symbols; ++m) {
            for (Index k = 0; k < rows_; ++k) {
                propagation_.user(k).phasor = Pair::of(phasors_[m][k]);
            }
            for_elements(0, span_, [&](Elements columns) FEWBIT_INLINE {
                pose(m, columns, priors, ici);
                for (Index k = 0; k < rows_ && m + 1 < plan_.symbols; ++k) {
                    place(k, m + 1, columns)
                        .prefetch(state_.matched.data(), priors.mean, priors.variance, out.values,
                                  out.noise_var, out.mean, out.variance);
                }
                propagation_.run(iterations);
                for (Index k = 0; k < rows_; ++k) {
                    propagation_.user(k).write(out, place(k, m, columns).place, columns.count);
                }
            });
        }
    }

  private:
    [[nodiscard]] Elements place(Index row, Index symbol, Elements columns) const {
        return {plan_.place(row, symbol) + columns.place, columns.count};
    }

    // The lower triangle, row by row.
    [[nodiscard]] Pair* grams_of(Elements columns) const {
        return &grams_[(columns.place - span_.first) / LANES * gram_size_];
    }

    void read_grams(Elements at) {
        const Index count = state_.terms * rows_;
        Pair* next = grams_of(at);
        for (Index k = 0; k < rows_; ++k) {
            for (Index j = 0; j <= k; ++j) {
                for (Index row = k; row < count; row += rows_) {
                    for (Index column = j; column < count; column += rows_) {
                        *next++ = at(gram_of(state_, row, column));
                    }
                }
            }
        }
    }

    // An entry is a quadratic form in its two layers' factors, of which the first are 1.
    template <Index TERMS> void set_gram(Index symbol, Elements columns, float weight) {
        const float* const factors = factors_[symbol];
        const auto weighed = [&](const Pair* terms, Index k) FEWBIT_INLINE {
            Pair sum = terms[0];
            in_step<TERMS - 1>([&](Index t) FEWBIT_INLINE {
                sum = sum + terms[t + 1] * splat(factors[k * TERMS + t + 1]);
            });
            return sum;
        };
        const Pair* own = grams_of(columns);
        for (Index k = 0, rows = rows_; k < rows; ++k) {
            Pair* const row = &propagation_.gram(k, 0);
            for (Index j = 0; j <= k; ++j, own += TERMS * TERMS) {
                std::array<Pair, TERMS> sums;
                in_step<TERMS>([&](Index t)
                                   FEWBIT_INLINE { sums[t] = weighed(own + t * TERMS, j); });
                row[j] = weighed(sums.data(), k) * splat(weight);
            }
        }
    }

    // Gives the propagation the equations and the priors of these elements.
    FEWBIT_INLINE void pose(Index symbol, Elements columns, SoftSymbols priors,
                            const Complex* ici) {
        const auto at = [&](Index row) FEWBIT_INLINE { return place(row, symbol, columns); };
        const float weight = 1 / state_.noise.by_symbol[symbol];
        static_assert(MOST_TERMS == 4);
        constexpr std::array BY_TERMS{&RunEqualizer::set_gram<1>, &RunEqualizer::set_gram<2>,
                                      &RunEqualizer::set_gram<3>, &RunEqualizer::set_gram<4>};
        (this->*BY_TERMS[state_.terms - 1])(symbol, columns, weight);
        for (Index k = 0; k < rows_; ++k) {
            Pair matched = at(k)(state_.matched.data());
            for (Index t = 1; t < state_.terms; ++t) {
                matched = matched + at(t * rows_ + k)(state_.matched.data()) *
                                        splat(factors_[symbol][k * state_.terms + t]);
            }
            matched = matched * splat(weight);
            for (Index j = 0; j < rows_ && ici != nullptr; ++j) {
                const Pair gram =
                    j <= k ? propagation_.gram(k, j) : propagation_.gram(j, k).conjugate();
                matched = matched - gram * at(j)(ici);
            }
            Propagation::User& user = propagation_.user(k);
            user.matched = matched;
            user.prior_mean = at(k)(priors.mean);
            user.prior_var = at(k)(priors.variance);
        }
    }

    const State& state_;
    const Plan& plan_;
    Span span_;
    Index rows_;
    Propagation propagation_;
    Index gram_size_;
    Recycled<Pair> grams_;
    Table<Complex> phasors_; // [M, K]
    Table<> factors_;        // [M, K·terms]: on each row's terms
};

// Gauss-Jordan elimination of a positive definite matrix in each lane, whose pivots are at least 1.
void invert_in_lanes(Table<Pair>& matrix, Index size) {
    for (Index pivot = 0; pivot < size; ++pivot) {
        const Lanes scale = 1 / at_least(std::exchange(matrix[pivot][pivot], Pair::of(1)).re, 1);
        for (Index j = 0; j < size; ++j) {
            matrix[pivot][j] = matrix[pivot][j] * scale;
        }
        for (Index row = 0; row < size; ++row) {
            if (row != pivot) {
                const Pair factor = std::exchange(matrix[row][pivot], Pair{});
                for (Index j = 0; j < size; ++j) {
                    matrix[row][j] = matrix[row][j] - factor * matrix[pivot][j];
                }
            }
        }
    }
}

// Into the state's overlaps, as the channel's gradient takes them. slopes [K, F] are summed over
// the symbols, and roots [L] are the deviations of the equalizer's sites.
void find_derivatives(const State& state, const Run& run, const Table<>& slopes,
                      const Floats& roots) {
    const Index rows = state.plan.rows;
    const Floats root =
        tabulate(rows, [&](Index k) { return run.layers[k] == NONE ? 0 : roots[run.layers[k]]; });
    Table<Pair> matrix(rows, rows);
    for_elements(0, run.span, [&](Elements at) {
        matrix.set([&](Index k, Index j) {
            Pair gram{};
            for (Index first = 0; first < state.terms * rows; first += rows) {
                gram = gram + at(gram_of(state, first + k, first + j));
            }
            return gram * splat(root[k] * root[j]) + Pair::of(k == j ? 1 : 0);
        });
        invert_in_lanes(matrix, rows);
        const Lanes weight = state.tuning.channel_onsager * at.per(state.noise.by_bin.data());
        for (Index k = 0; k < rows; ++k) {
            const Lanes own =
                weight * root[k] * at(slopes[k]) / at_least(1 - matrix[k][k].re, LEAST_GAIN);
            for (Index j = 0; j < rows; ++j) {
                at.set(state.overlap(k, j), matrix[k][j].conjugate() * (own * root[j]));
            }
        }
    });
}

} // namespace

void match(State& state) {
    const Plan& plan = state.plan;
    const Index count = state.terms * plan.rows;
    const Index vectors = state.vectors;
    std::vector<Dense> shares(plan.runs.size(), Dense(plan.rows, state.antennas));
    state.for_runs([&](const Run& run) {
        Filters filters(count, vectors);
        const Rows sums = shares[&run - plan.runs.data()].rows();
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            const Rows h = state.h.column(f);
            set_filters(state, f, count, 1 / state.noise.by_bin[f], filters);
            filters.apply(state.spectrum.column(f), plan.symbols, &state.matched[f],
                          plan.place(1, 0), plan.subcarriers);
            filters.apply(h, count, &state.grams[f], count * plan.subcarriers, plan.subcarriers);
            for (Index row = 0, k = 0; row < count; ++row, k = k + 1 < plan.rows ? k + 1 : 0) {
                for (Index g = 0; g < vectors; ++g) {
                    sums[k][g] += filters.rows()[row][g] * h[row][g];
                }
            }
        }
    });
    Table<>& found = state.antenna_shares;
    found.set([](Index, Index) { return 0.0F; });
    for (std::size_t i = 0; i < shares.size(); ++i) {
        for (Index k = 0; k < plan.rows; ++k) {
            const Index l = plan.runs[i].layers[k];
            for (Index n = 0; n < state.antennas && l != NONE; ++n) {
                found[l][n] += of_antenna(shares[i][k], n);
            }
        }
    }
    const Floats totals = tabulate(
        plan.layer_count(), [&](Index l) { return found.row_mean(l) * as_float(state.antennas); });
    found.set([&](Index l, Index n) { return found[l][n] / (totals[l] + TINY); });
    for (Index l = 0; l < plan.layer_count(); ++l) {
        state.array_snr[l] = totals[l] / as_float(plan.layers[l].span.size());
    }
}

void propagate(const State& state, SoftSymbols priors, const Complex* ici, Index iterations,
               const Equalized& out) {
    const Table<Complex> phasors = state.phasors();
    state.for_runs([&](const Run& run) {
        RunEqualizer(state, run, phasors, iterations > 0)
            .run(priors, ici, std::max<Index>(iterations, 1), out);
    });
}

void assess(const State& state, const Equalized& symbols, float* figures) {
    const Plan& plan = state.plan;
    const Index layers = plan.layer_count();
    state.team.each(layers, [&](Index l) {
        const auto [mean, square, slope] = data_means(plan, l, [&](Elements at) FEWBIT_INLINE {
            const Lanes per_noise = at.per(symbols.noise_var);
            const Lanes variance = at(symbols.variance);
            const Lanes misfit =
                ((at(symbols.values) - at(symbols.mean)).power() + variance) * per_noise;
            const Lanes bounded = at_most(misfit, LARGEST_MISFIT);
            return std::array{misfit, bounded * bounded, variance * per_noise};
        });
        const float usual = std::max(mean, CALIBRATION_RANGE[0]);
        const float step =
            std::log(usual) / std::clamp(square - usual * usual, LEAST_INFORMATION, 1.0F);
        const float calibration =
            std::clamp(std::exp(step), CALIBRATION_RANGE[0], std::max(usual, CALIBRATION_RANGE[1]));
        const auto [error] = data_means(plan, l, [&](Elements at) FEWBIT_INLINE {
            const Lanes noise_var = at(symbols.noise_var) * calibration;
            return std::array{noise_var / (1 + noise_var)};
        });
        figures[l] = calibration;
        figures[layers + l] = error;
        figures[2 * layers + l] = slope;
    });
}

void onsager_terms(State& state, const float* noise_var, const float* variance) {
    const Plan& plan = state.plan;
    Table<> by_symbol(plan.layer_count(), plan.symbols);
    Table<> by_bin(plan.rows, plan.subcarriers);
    Floats roots(plan.layer_count());
    state.team.each(plan.layer_count(), [&](Index l) {
        float slope = 0;
        float unsure = 0;
        for (Index m = 0; m < plan.symbols; ++m) {
            const Index start = plan.place(plan.layers[l].row, m);
            float* const sums = by_bin[plan.layers[l].row];
            // Only data have a variance.
            const auto found = symbol_sums(plan, l, m, [&](Elements at) FEWBIT_INLINE {
                const Lanes own = at(variance) * at.per(noise_var);
                const Elements column{at.place - start, at.count};
                column.set(sums, column(sums) + own);
                return std::array{own, at(variance)};
            });
            by_symbol[l][m] = found[0] / as_float(plan.subcarriers);
            slope += found[0] / plan.all_data[l];
            unsure += found[1] / plan.all_data[l];
        }
        const float site_var = unsure / std::max(1 - slope, LEAST_VARIANCE);
        roots[l] = std::sqrt(std::clamp(site_var, LEAST_VARIANCE * LEAST_VARIANCE, 1.0F));
    });
    state.absorbed_by_antenna.set([&](Index n, Index m) {
        return sum_over(plan.layer_count(),
                        [&](Index l) { return state.antenna_shares[l][n] * by_symbol[l][m]; });
    });
    for (Index f = 0; f < plan.subcarriers; ++f) {
        state.absorbed_by_bin[f] = sum_over(plan.rows, [&](Index k) { return by_bin[k][f]; }) /
                                   as_float(state.antennas * plan.symbols);
    }
    state.for_runs([&](const Run& run) { find_derivatives(state, run, by_bin, roots); });
}

} // namespace fewbit::ofdm
