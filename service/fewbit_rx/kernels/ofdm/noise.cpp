// The noise's power by antenna, symbol and bin.
#include "ofdm/noise.hpp"

namespace fewbit::ofdm {
namespace {

using twin::noise::TONE_FALSE_ALARM, twin::noise::SURVEYED_SYMBOLS, twin::noise::SURVEYED_ROWS,
    twin::noise::BROADBAND, twin::noise::SURE_SHARE, twin::noise::LEAST_DISTORTION,
    twin::noise::QUIETEST_BIN, twin::noise::POOLED_WEIGHT, twin::noise::PRIOR_WEIGHT,
    twin::noise::PRIOR_NOISE;

float tone_threshold(float count) {
    static const float DEVIATIONS = normal_threshold(TONE_FALSE_ALARM);
    return power_threshold(std::max(count, 1.0F), DEVIATIONS);
}

// Turns the energy of `size` bins, each in count(bin) elements, into their noise.
template <class Count> void bin_noise(float* energy, Index size, const Count& count) {
    for (const Span band : even_spans({0, size}, SUB_BAND)) {
        std::array<float, SUB_BAND> measured;
        Index found = 0;
        float most = 1;
        for (Index f = band.first; f < band.stop; ++f) {
            energy[f] /= std::max(count(f), LEAST_KEPT);
            most = std::max(most, count(f));
            if (count(f) > 0) {
                measured[found++] = energy[f];
            }
        }
        float level = 1;
        if (as_float(found) >= FEWEST_SNAPSHOTS) {
            std::nth_element(measured.data(), &measured[found / 2], measured.data() + found);
            level = std::max(measured[found / 2] / power_threshold(most, 0), QUIETEST_BIN);
        }
        for (Index f = band.first; f < band.stop; ++f) {
            const bool is_tone = energy[f] > level && energy[f] > level * tone_threshold(count(f));
            energy[f] = is_tone ? energy[f] : level;
        }
    }
}

float scoring_step(float power, float kept, float earlier) {
    return earlier + (power - kept * earlier) / std::max(kept, SURE_SHARE);
}

float on_pilot_symbols(const Plan& plan, const float* by_symbol) {
    return mean_over(plan.pilot_count(), [&](Index p) { return by_symbol[plan.pilot_symbols[p]]; });
}

Floats pilot_distortion(const State& state) {
    return tabulate(state.antennas,
                    [&](Index n) { return on_pilot_symbols(state.plan, state.distortion[n]); });
}

// Calls add(span) for parts of `size` columns that stay in the first-level cache.
template <class Add> void in_parts(Index size, const Add& add) {
    for (Index first = 0; first < size; first += SUB_BAND) {
        add(Span{first, std::min(first + SUB_BAND, size)});
    }
}

// [N], from what the pilots' fit has left.
Floats first_floor(const State& state, const Grid& residual, const Floats& distortion) {
    const Plan& plan = state.plan;
    Vectors squares(state.vectors);
    for (Index p = 0; p < plan.pilot_count(); ++p) {
        in_parts(plan.subcarriers, [&](Span span) {
            const float* freedom = state.freedom[p] + span.first;
            add_squares(residual.at(p, span.first), span.size(), squares,
                        [&](Index i) { return freedom[i] > 0 ? 1.0F : 0.0F; });
        });
    }
    const float count = state.freedom.mean() * as_float(plan.pilot_count() * plan.subcarriers);
    const Floats kept = unsuppressed(state);
    const Floats own = tabulate(state.antennas, [&](Index n) {
        const float energy = of_antenna(squares.data(), n) / kept[n];
        return (energy + PRIOR_WEIGHT * (distortion[n] + PRIOR_NOISE)) / (count + PRIOR_WEIGHT);
    });
    const float pooled = total_of(own) / total_of(distortion);
    return tabulate(state.antennas, [&](Index n) {
        const float mixed = count * own[n] + POOLED_WEIGHT * pooled * distortion[n];
        return std::max(mixed / (count + POOLED_WEIGHT), LEAST_DISTORTION * distortion[n]);
    });
}

// Σ weights[row]·|grid|² over the antennas and the rows that count(row, column), into out[column].
template <class Counts>
void column_energies(const State& state, const Grid& grid, const Dense& weights, Span columns,
                     const Counts& counts, float* out) {
    const std::vector<Span> parts = even_spans(columns, SUB_BAND);
    state.team.each(std::ssize(parts), [&](Index i) {
        const Span span = parts[i];
        std::array<Lanes, SUB_BAND> sums{};
        for (Index row = 0; row < weights.height(); ++row) {
            for (Index f = span.first; f < span.stop; ++f) {
                const Lanes* values = grid.at(row, f);
                Lanes sum{};
                for (Index g = 0; g < weights.vectors(); ++g) {
                    sum += values[g] * weights[row][g] * values[g];
                }
                sums[f - span.first] += counts(row, f) ? sum : Lanes{};
            }
        }
        std::transform(sums.begin(), sums.begin() + span.size(), out + span.first, sum_of);
    });
}

// weight(n, row) in both lanes of each of the first antennas.
template <class Weight> Dense antenna_weights(Index rows, Index antennas, const Weight& weight) {
    Dense found(rows, antennas);
    for (Index row = 0; row < rows; ++row) {
        for (Index n = 0; n < antennas; ++n) {
            found.at(row, n) = {weight(n, row), weight(n, row)};
        }
    }
    return found;
}

// [N, M]: the residual's power, over each bin's level.
Table<> residual_powers(const State& state) {
    const Plan& plan = state.plan;
    const Floats weights = tabulate(plan.subcarriers, [&](Index f) {
        return 1 / (state.noise.by_bin[f] * as_float(plan.subcarriers));
    });
    Table<> found(state.antennas, plan.symbols);
    state.team.each(plan.symbols, [&](Index m) {
        Vectors squares(state.vectors);
        in_parts(plan.subcarriers, [&](Span span) {
            add_squares(state.residual.at(m, span.first), span.size(), squares,
                        [&](Index i) { return weights[span.first + i]; });
        });
        for (Index n = 0; n < state.antennas; ++n) {
            found[n][m] = of_antenna(squares.data(), n);
        }
    });
    return found;
}

// [K, F]: the pilots' residual behind each layer's matched filter, over its noise.
Table<> matched_residuals(const State& state, const Floats& counts) {
    const Plan& plan = state.plan;
    const Index pilots = plan.pilot_count();
    Table<> found(plan.rows, plan.subcarriers);
    const Floats weights =
        tabulate(pilots, [&](Index p) { return 1 / state.noise.by_symbol[plan.pilot_symbols[p]]; });
    state.for_runs([&](const Run& run) {
        Filters filters(plan.rows, state.vectors);
        Table<Complex> matched(plan.rows, pilots);
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            set_filters(state, f, plan.rows, 1, filters);
            filters.apply(state.pilot_residual.column(f), pilots, matched[0], pilots, 1);
            for (Index k = 0; k < plan.rows; ++k) {
                const float energy = sum_over(pilots, [&](Index p) {
                    const bool is_free = plan.without_data[p * plan.subcarriers + f];
                    return is_free ? std::norm(matched[k][p]) * weights[p] : 0;
                });
                const float gain = real_inner(filters.rows()[k], state.h.at(k, f), state.vectors);
                found[k][f] = energy / ((gain + TINY) * counts[f] * state.noise.by_bin[f]);
            }
        }
    });
    return found;
}

} // namespace

void set_separable(State& state, const Table<>& powers) {
    Noise& noise = state.noise;
    const Index symbols = state.plan.symbols;
    const Floats means = tabulate(state.antennas, [&](Index n) { return powers.row_mean(n); });
    const Floats levels = tabulate(symbols, [&](Index m) {
        return mean_over(state.antennas, [&](Index n) { return powers[n][m] / means[n]; });
    });
    const float per_usual = mean_over(symbols, [&](Index m) { return 1 / levels[m]; });
    for (Index m = 0; m < symbols; ++m) {
        noise.by_symbol[m] = levels[m] * per_usual;
    }
    for (Index n = 0; n < state.antennas; ++n) {
        noise.by_antenna[n] =
            mean_over(symbols, [&](Index m) { return powers[n][m] / noise.by_symbol[m]; });
    }
    set_floor(state);
}

Table<> beyond_distortion(const State& state, const Table<>& powers) {
    static const float DEVIATIONS = normal_threshold(twin::noise::LEVEL_FALSE_ALARM);
    const Index symbols = state.plan.symbols;
    Table<> rest(state.antennas, symbols, [&](Index n, Index m) {
        return std::max(powers[n][m] - state.distortion[n][m], 0.0F);
    });
    const Floats means = tabulate(state.antennas, [&](Index n) { return powers.row_mean(n); });
    const auto share = [&](const Table<>& part, Index m) {
        return mean_over(state.antennas, [&](Index n) { return part[n][m] / means[n]; });
    };
    const Floats own = tabulate(symbols, [&](Index m) { return share(rest, m); });
    Floats sorted = own;
    std::nth_element(sorted.data(), &sorted[symbols / 4], sorted.data() + symbols);
    const float chance = power_threshold(
        as_float(state.antennas * state.plan.subcarriers) * SURE_SHARE * SURE_SHARE, DEVIATIONS);
    const Floats is_usual = tabulate(symbols, [&](Index m) {
        const float total = share(powers, m);
        const float ratio = total / (total - own[m] + sorted[symbols / 4] + TINY);
        return ratio <= std::max(chance, twin::noise::FELT_LEVEL) ? 1.0F : 0.0F;
    });
    const Floats usual = tabulate(state.antennas, [&](Index n) {
        return sum_over(symbols, [&](Index m) { return rest[n][m] * is_usual[m]; }) /
               total_of(is_usual);
    });
    const float unmastered = twin::noise::UNMASTERED * state.first_distortion;
    rest.set([&](Index n, Index m) {
        return is_usual[m] > 0 ? usual[n] : std::max(rest[n][m] - unmastered, usual[n]);
    });
    return rest;
}

std::vector<Span> survey_pilots(State& state) {
    const Floats distortion = pilot_distortion(state);
    const Floats floor = first_floor(state, state.pilot_residual, distortion);
    std::copy_n(floor.data(), state.antennas, state.noise.by_antenna.data());
    set_floor(state);
    std::vector<Surveyed> rows;
    rows.reserve(state.plan.pilot_count());
    for (Index p = 0; p < state.plan.pilot_count(); ++p) {
        rows.push_back({state.pilot_residual.at(p, 0), state.freedom[p]});
    }
    return interfered_bands(state, rows, state.tuning.distortion_colour * total_of(distortion));
}

std::vector<Span> survey_residual(State& state) {
    const Plan& plan = state.plan;
    state.noise.interference.clear();
    std::vector<Surveyed> rows;
    const Index stride = round_up(plan.symbols, SURVEYED_SYMBOLS) / SURVEYED_SYMBOLS;
    for (Index m = 0; m < plan.symbols; m += stride) {
        if (state.noise.by_symbol[m] < twin::noise::BURST) {
            rows.push_back({state.residual.at(m, 0), plan.not_centre.data()});
        }
    }
    const float distortion = state.distortion.mean() * as_float(state.antennas);
    return interfered_bands(state, rows, state.tuning.distortion_colour * distortion);
}

void first_noise(State& state) {
    const Plan& plan = state.plan;
    const Index pilots = plan.pilot_count();
    const Floats distortion = pilot_distortion(state);
    const bool is_white = state.noise.interference.empty();
    const Grid& residual = is_white ? state.pilot_residual : state.residual;
    if (!is_white) {
        copy_rows(state.pilot_residual.column(0), pilots, plan.subcarriers * state.vectors,
                  residual.column(0));
        suppress(state, residual, pilots);
    }
    const Floats floor =
        is_white ? state.noise.by_antenna : first_floor(state, residual, distortion);
    set_separable(state, Table<>(state.antennas, plan.symbols, [&](Index n, Index m) {
                      const float rest = std::max(floor[n] - distortion[n], 0.0F);
                      return (rest + state.distortion[n][m]) * floor[n] / (rest + distortion[n]);
                  }));
    const Dense weights =
        antenna_weights(pilots, state.antennas, [&](Index n, Index) { return 1 / floor[n]; });
    column_energies(
        state, residual, weights, {0, plan.subcarriers},
        [&](Index p, Index f) { return state.freedom[p][f] > 0; }, state.noise.by_bin.data());
    const Floats counts = tabulate(plan.subcarriers, [&](Index f) {
        return as_float(state.antennas) *
               sum_over(pilots, [&](Index p) { return state.freedom[p][f]; });
    });
    bin_noise(state.noise.by_bin.data(), plan.subcarriers, [&](Index f) { return counts[f]; });
}

void add_tones(State& state) {
    const Plan& plan = state.plan;
    const Floats counts = tabulate(plan.subcarriers, [&](Index f) {
        const auto is_free = [&](Index p) {
            return plan.without_data[p * plan.subcarriers + f] ? 1 : 0;
        };
        return as_float(std::max(sum_over(plan.pilot_count(), is_free), 1));
    });
    const Table<> powers = matched_residuals(state, counts);
    const Floats threshold =
        tabulate(plan.subcarriers, [&](Index f) { return tone_threshold(counts[f]); });
    Floats factors = tabulate(plan.subcarriers, [](Index) { return 1.0F; });
    for (const Layer& layer : plan.layers) {
        const float* own = powers[layer.row];
        const float usual =
            mean_in(layer.span, [&](Index f) { return std::min(own[f], threshold[f]); });
        for (Index f = layer.span.first; f < layer.span.stop; ++f) {
            const bool is_tone = own[f] > threshold[f] * std::max(usual, 1.0F);
            factors[f] = std::max(factors[f], is_tone ? own[f] : 1);
        }
    }
    for (Index f = 0; f < plan.subcarriers; ++f) {
        state.noise.by_bin[f] *= factors[f];
    }
}

Measured measure(const State& state) {
    const Plan& plan = state.plan;
    const Noise& noise = state.noise;
    const Index symbols = plan.symbols;
    const auto kept_of = [&](float absorbed, float fitted) {
        const float left = 1 - absorbed - fitted / as_float(symbols);
        return std::pow(std::max(left, LEAST_KEPT), state.tuning.symbol_onsager);
    };
    suppress(state, state.residual, symbols);
    const Floats passed = unsuppressed(state);
    const float fitted = total_of(state.fitted) / as_float(plan.subcarriers);
    Measured found{residual_powers(state), Table<>(state.antennas, symbols), Floats(plan.size())};
    found.kept.set([&](Index n, Index m) {
        return kept_of(state.absorbed_by_antenna[n][m], fitted) * passed[n];
    });
    found.powers.set([&](Index n, Index m) {
        const float earlier = noise.by_antenna[n] * noise.by_symbol[m];
        return std::max(scoring_step(found.powers[n][m], found.kept[n][m], earlier),
                        LEAST_DISTORTION * state.distortion[n][m]);
    });

    const Index antennas = std::min(state.antennas, round_up(SURVEYED_ROWS, symbols) / symbols);
    const float count = as_float(antennas * symbols);
    const auto every = [](Index, Index) { return true; };
    const auto same_count = [&](Index) { return count; };
    float* const by_bin = found.by_bin.data();
    Dense weights = antenna_weights(
        symbols, antennas, [&](Index n, Index m) { return 1 / (found.powers[n][m] * passed[n]); });
    column_energies(state, state.residual, weights, {0, plan.subcarriers}, every, by_bin);
    for (Index f = 0; f < plan.subcarriers; ++f) {
        const float kept = kept_of(state.absorbed_by_bin[f], state.fitted[f]);
        by_bin[f] = count * scoring_step(by_bin[f] / count, kept, noise.by_bin[f]);
    }
    bin_noise(by_bin, plan.subcarriers, same_count);
    const float level =
        mean_over(plan.subcarriers, [&](Index f) { return std::min(by_bin[f], BROADBAND); });
    std::for_each_n(by_bin, plan.subcarriers, [&](float& each) { each /= level; });
    found.powers.set([&](Index n, Index m) { return found.powers[n][m] * level; });
    if (state.bits > 0) {
        weights = antenna_weights(symbols, antennas,
                                  [&](Index n, Index m) { return 1 / found.powers[n][m]; });
        const Span unused{plan.subcarriers, plan.size()};
        column_energies(state, state.spectrum, weights, unused, every, by_bin);
        bin_noise(by_bin + unused.first, unused.size(), same_count);
    }
    return found;
}

} // namespace fewbit::ofdm
