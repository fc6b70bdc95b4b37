// Finding the sub-bands with interference, and suppressing it. Its directions are learned in NumPy.
#include "ofdm/interference.hpp"

namespace fewbit::ofdm {
namespace {

using twin::noise::INTERFERENCE_FALSE_ALARM, twin::noise::SURVEYED_ANTENNAS;

// With W = floor⁻¹·V, the duals are W·(I + VᴴW)⁻¹.
void set_duals(const State& state, Interference& each) {
    const Index count = each.factors.height();
    Dense weighted = each.factors;
    for (Index r = 0; r < count; ++r) {
        for (Index g = 0; g < state.vectors; ++g) {
            weighted[r][g] *= state.noise.per_floor[g];
        }
    }
    const Dense columns(state.antennas, count, weighted.entries().transposed());
    Dense inverse = product(count, each.factors.entries().conjugated(), columns);
    inverse.invert_with_identity();
    multiply({count, count, state.vectors}, inverse.entries().transposed(), weighted.rows(),
             each.duals.rows());
    each.duals.finish(by_antenna(state.antennas, [](Index) { return 1; }).data(), 1);
}

// Calls visit(span) for each unbroken stretch of `whole` on which the freedom is positive.
template <class Visit> void for_stretches(const float* freedom, Span whole, const Visit& visit) {
    for (Index first = whole.first; first < whole.stop; ++first) {
        const Index start = first;
        while (first < whole.stop && freedom[first] > 0) {
            ++first;
        }
        if (first > start) {
            visit(Span{start, first});
        }
    }
}

bool is_interfered(const State& state, std::span<const Surveyed> rows, Span band,
                   float correlated) {
    static const float DEVIATIONS = normal_threshold(INTERFERENCE_FALSE_ALARM);
    const Index antennas = state.antennas;
    const Index vectors = state.vectors;
    const Index stride = (antennas / SURVEYED_ANTENNAS) | 1;
    const Index probes = round_up(antennas, stride) / stride;
    const Dense products(probes, antennas); // they sum up negated, which their squares ignore
    Vectors squares(vectors);
    float count = 0;
    for (const Surveyed& row : rows) {
        for_stretches(row.freedom, band, [&](Span span) {
            Lanes* first = row.residual + span.first * vectors;
            const Entries<Complex> some{complexes(first), stride, vectors * PER_VECTOR, true};
            multiply({probes, span.size(), vectors}, some, {first, vectors}, products.rows(),
                     products.rows());
            add_squares(first, span.size(), squares, [](Index) { return 1.0F; });
            count += sum_over(span.size(), [&](Index i) { return row.freedom[span.first + i]; });
        });
    }
    if (count < FEWEST_SNAPSHOTS || antennas == 1) {
        return false;
    }
    const auto energy =
        tabulate(antennas, [&](Index n) { return of_antenna(squares.data(), n) + TINY; });
    const float coherence = mean_over(probes, [&](Index i) {
        return sum_over(antennas,
                        [&](Index n) { return std::norm(products.at(i, n)) / energy[n]; }) /
               energy[i * stride];
    });
    const float others = as_float(antennas - 1);
    const float chance =
        others / count * power_threshold(others * as_float(probes) / 2, DEVIATIONS);
    const float total = sum_over(antennas, [&](Index n) { return energy[n]; });
    const float share = std::min(count * correlated / total, 1.0F);
    return coherence - 1 > chance + others * share * share;
}

} // namespace

std::vector<Span> interfered_bands(const State& state, std::span<const Surveyed> rows,
                                   float correlated) {
    std::vector<Span> bands = even_spans({0, state.plan.subcarriers}, SUB_BAND);
    state.team.each(std::ssize(bands), [&](Index i) {
        bands[i] = is_interfered(state, rows, bands[i], correlated) ? bands[i] : Span{};
    });
    std::erase_if(bands, [](Span span) { return span.size() == 0; });
    return bands;
}

void add_interference(State& state, Span span, Dense factors) {
    Filters duals(factors.height(), state.vectors);
    state.noise.interference.push_back({span, std::move(factors), std::move(duals)});
    set_duals(state, state.noise.interference.back());
}

void set_floor(State& state) {
    Noise& noise = state.noise;
    float excess = twin::noise::MOST_EXCESS;
    for (const Interference& each : noise.interference) {
        excess = std::max(excess, sum_over(each.factors.height() * state.antennas, [&](Index i) {
                              const Index n = i % state.antennas;
                              return std::norm(each.factors.at(i / state.antennas, n)) /
                                     noise.by_antenna[n];
                          }));
    }
    for (Index n = 0; n < state.antennas; ++n) {
        noise.by_antenna[n] *= excess / twin::noise::MOST_EXCESS;
    }
    noise.per_floor = by_antenna(state.antennas, [&](Index n) { return 1 / noise.by_antenna[n]; });
    for (Interference& each : noise.interference) {
        set_duals(state, each);
    }
}

void suppress(const State& state, Index subcarrier, Rows rows, Index count) {
    const auto& all = state.noise.interference;
    const auto own = std::ranges::partition_point(
        all, [&](const Interference& each) { return each.span.stop <= subcarrier; });
    if (own == all.end() || own->span.first > subcarrier) {
        return;
    }
    const Index directions = own->factors.height();
    Buffer<Complex> along(count * directions);
    own->duals.apply(rows, count, along.data(), 1, directions);
    multiply({count, directions, state.vectors}, {along.data(), directions, 1}, own->factors.rows(),
             rows, rows);
}

void suppress(const State& state, const Grid& grid, Index count) {
    const auto& all = state.noise.interference;
    state.team.each(std::ssize(all), [&](Index i) {
        for (Index f = all[i].span.first; f < all[i].span.stop; ++f) {
            suppress(state, f, grid.column(f), count);
        }
    });
}

Floats unsuppressed(const State& state) {
    return tabulate(state.antennas, [&](Index n) {
        float found = 1;
        for (const Interference& each : state.noise.interference) {
            const float lost = sum_over(each.factors.height(), [&](Index r) {
                return (each.factors.at(r, n) * std::conj(complexes(each.duals.rows()[r])[n]))
                    .real();
            });
            found -= lost * as_float(each.span.size()) / as_float(state.plan.subcarriers);
        }
        return std::max(found, LEAST_KEPT);
    });
}

void set_filters(const State& state, Index subcarrier, Index count, float scale, Filters& filters) {
    copy_rows(state.h.column(subcarrier), count, state.vectors, filters.rows());
    suppress(state, subcarrier, filters.rows(), count);
    filters.finish(state.noise.per_floor.data(), scale);
}

Table<> whitened_powers(const State& state, const Grid& values, Index first) {
    const Index rows = state.plan.rows;
    Table<> found(rows, state.plan.subcarriers);
    state.for_runs([&](const Run& run) {
        const Dense copy(rows, state.antennas);
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            const Rows given = values.column(f, first);
            Rows solved = given;
            if (!state.noise.interference.empty()) {
                solved = copy.rows();
                copy_rows(given, rows, state.vectors, solved);
                suppress(state, f, solved, rows);
            }
            const float scale = 1 / (as_float(state.antennas) * state.noise.by_bin[f]);
            for (Index k = 0; k < rows; ++k) {
                Lanes sum{};
                for (Index g = 0; g < state.vectors; ++g) {
                    sum += given[k][g] * solved[k][g] * state.noise.per_floor[g];
                }
                found[k][f] = sum_of(sum) * scale;
            }
        }
    });
    return found;
}

} // namespace fewbit::ofdm
