// The delays and the carrier offsets that the pilots show.
#include "ofdm/phases.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::sync::SYNC_ANTENNAS, twin::sync::PATH_FALSE_ALARM, twin::sync::WORTH_MOVING,
    twin::sync::MOST_NATS, twin::bands::OVERSAMPLING;

// Of one layer's pilot with some antennas.
struct Correlation {
    const Search* search = nullptr;
    std::vector<Dense> taps; // [A, antennas] for each group of symbols
    Floats powers;           // [A]
    float noise_var = 0;

    [[nodiscard]] float snr(Index tap) const { return std::max(powers[tap] / noise_var - 1, 0.0F); }
};

// [F, antennas] of one symbol, tapered.
Dense some_antennas(const State& state, Index symbol, Span span, const Floats& taper) {
    const Index stride = 1 + state.antennas / (2 * SYNC_ANTENNAS);
    const Entries<Complex> grid{complexes(state.spectrum.at(symbol, span.first)),
                                state.vectors * PER_VECTOR, stride};
    Dense found(span.size(), round_up(state.antennas, stride) / stride, grid);
    found.scale_rows([&](Index i) { return taper[i]; });
    return found;
}

Dense delay_taps(const Plan& plan, const Search& search, Index row, const std::vector<Index>& group,
                 const std::vector<Dense>& seen) {
    const Fft& fft = *search.fft;
    const std::int64_t* bins = plan.bins + search.span.first;
    Dense found(std::ssize(search.taps), seen[0].width());
    const Recycled<Lanes> buffer(fft.size());
    Lanes* const values = buffer.data();
    const auto places =
        tabulate(search.span.size(), [&](Index f) { return fft.place(bins[f] - bins[0]); });
    const auto lags = tabulate(found.height(), [&](Index a) {
        return (search.taps[a] % fft.size() + fft.size()) % fft.size();
    });
    for (Index g = 0; g < found.vectors(); ++g) {
        std::fill_n(values, fft.size(), Lanes{});
        for (std::size_t i = 0; i < group.size(); ++i) {
            const Complex* pilot = plan.pilots + plan.place(row, group[i]) + search.span.first;
            const Rows own = seen[i].rows();
            for (Index f = 0; f < places.size(); ++f) {
                values[places[f]] += times(own[f][g], std::conj(pilot[f]));
            }
        }
        fft.inverse(values);
        for (Index a = 0; a < found.height(); ++a) {
            found[a][g] = values[lags[a]];
        }
    }
    return found;
}

// Into the entries of `all` that the search's layers have.
void correlate(const State& state, const Search& search, std::vector<Correlation>& all) {
    const Plan& plan = state.plan;
    const std::int64_t* bins = plan.bins + search.span.first;
    const float reach = as_float(bins[search.span.size() - 1] - bins[0] + 2);
    const Floats taper = tabulate(search.span.size(), [&](Index f) {
        return std::sin(std::numbers::pi_v<float> * as_float(bins[f] - bins[0] + 1) / reach);
    });
    for (const auto& group : search.groups) {
        std::vector<Dense> seen;
        for (const Index m : group) {
            seen.push_back(some_antennas(state, m, search.span, taper));
            Lanes* values = seen.back()[0];
            for (Index i = 0; i < search.span.size() * seen.back().vectors(); ++i) {
                values[i] = times(values[i], std::conj(plan.known_phases[m]));
            }
        }
        for (const Index l : search.layers) {
            all[l].taps.push_back(delay_taps(plan, search, plan.layers[l].row, group, seen));
        }
    }
    float strongest = 0;
    const Index taps = std::ssize(search.taps);
    for (const Index l : search.layers) {
        Correlation& own = all[l];
        own.search = &search;
        own.powers = tabulate(taps, [&](Index a) {
            const auto power = [&](Index g) { return own.taps[g].inner(a, own.taps[g]); };
            return mean_over(std::ssize(own.taps), power) / as_float(own.taps[0].width());
        });
        strongest = std::max(strongest, own.powers[best_of(own.powers.data(), taps)]);
    }
    for (const Index l : search.layers) {
        Floats sorted = all[l].powers;
        std::nth_element(sorted.data(), &sorted[taps / 4], sorted.data() + taps);
        all[l].noise_var = sorted[taps / 4] + TINY * (1 + strongest);
    }
}

Index best_advance(const Plan& plan, const std::vector<Correlation>& all) {
    static const float DEVIATIONS = normal_threshold(PATH_FALSE_ALARM);
    const Index lowest = -(plan.guard / 2);
    const double size = as_double(plan.size());
    Doubles interference(plan.guard + 1 - lowest);
    double signal = TINY;
    for (const Correlation& own : all) {
        const float count = as_float(std::ssize(own.taps) * own.taps[0].width());
        const float chance = power_threshold(count, DEVIATIONS) * own.noise_var;
        for (Index a = 0; a < own.powers.size(); ++a) {
            if (own.powers[a] <= chance) {
                continue;
            }
            const double power = own.powers[a] - own.noise_var;
            const double delay =
                as_double(own.search->taps[a]) * size / as_double(own.search->fft->size());
            for (Index i = 0; i < interference.size(); ++i) {
                const double after_opening = delay + as_double(lowest + i);
                const double outside =
                    std::max(-after_opening, after_opening - as_double(plan.guard));
                interference[i] += 2 / size * power * std::max(outside, 0.0);
            }
            signal += power;
        }
    }
    const double least =
        *std::min_element(interference.data(), interference.data() + interference.size());
    std::vector<Index> good;
    for (Index i = 0; i < interference.size(); ++i) {
        if (interference[i] <= least + WORTH_MOVING * signal) {
            good.push_back(lowest + i);
        }
    }
    if (good.empty() || std::ranges::binary_search(good, plan.usual_advance)) {
        return plan.usual_advance;
    }
    return (good[(good.size() - 1) / 2] + good[good.size() / 2]) / 2;
}

Doubles group_times(const Plan& plan, const Search& search) {
    return tabulate(std::ssize(search.groups), [&](Index g) {
        const auto& group = search.groups[g];
        return mean_over(std::ssize(group), [&](Index i) { return plan.times[group[i]]; });
    });
}

// Each pair of groups speaks for the offsets that turn one into the other.
void add_evidence(const Plan& plan, const Correlation& own, OffsetSearch& search) {
    const Doubles times = group_times(plan, *own.search);
    const Floats weights = tabulate(own.powers.size(), [&](Index a) {
        return own.snr(a) / (1 + as_float(times.size()) * own.snr(a)) /
               (OVERSAMPLING * own.noise_var);
    });
    for (Index later = 1; later < times.size(); ++later) {
        for (Index earlier = 0; earlier < later; ++earlier) {
            Pair sums{};
            for (Index a = 0; a < weights.size(); ++a) {
                for (Index g = 0; g < own.taps[0].vectors(); ++g) {
                    const Lanes first = own.taps[earlier][a][g] * weights[a];
                    sums = sums + Pair{first, times_j(first)} * own.taps[later][a][g];
                }
            }
            search.add({2 * sum_of(sums.re), 2 * sum_of(sums.im)}, times[later] - times[earlier]);
        }
    }
}

double best_offset(const OffsetSearch& search) {
    Doubles nats = tabulate(search.size(), [&](Index i) { return search.nats(i); });
    const auto [least, most] = std::minmax_element(nats.data(), nats.data() + nats.size());
    const double scale = MOST_NATS / std::max<double>(*most - *least, MOST_NATS);
    for (Index i = 0; i < nats.size(); ++i) {
        const double deviations = search.offset(i) / EXPECTED_OFFSET;
        nats[i] = nats[i] * scale - deviations * deviations / 2;
    }
    return search.offset(best_of(nats.data(), nats.size()));
}

} // namespace

Index synchronize(State& state) {
    const Plan& plan = state.plan;
    std::vector<Correlation> all(plan.layers.size());
    state.team.each(std::ssize(plan.searches),
                    [&](Index i) { correlate(state, plan.searches[i], all); });
    double duration = 0;
    for (const Search& search : plan.searches) {
        const Doubles times = group_times(plan, search);
        duration = std::max(duration, times[times.size() - 1] - times[0]);
    }
    std::vector searches(plan.users, OffsetSearch(duration, twin::sync::OFFSETS_PER_CYCLE));
    for (Index l = 0; l < plan.layer_count(); ++l) {
        add_evidence(plan, all[l], searches[plan.layers[l].user]);
    }
    const Doubles offsets = tabulate(plan.users, [&](Index u) { return best_offset(searches[u]); });
    state.phases.set(
        [&](Index u, Index m) { return 2 * std::numbers::pi * offsets[u] * plan.times[m]; });
    return best_advance(plan, all);
}

} // namespace fewbit::ofdm
