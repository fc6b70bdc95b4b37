// From the caller's samples to the first spectrum. The twin is `observe` of
// ofdm/reference/front_end.py.
#include "ofdm/spectrum.hpp"
#include "ofdm/steps.hpp"

#include <numbers>

namespace fewbit::ofdm {
namespace {

using twin::front_end::ONE_BIT_NOISE, twin::front_end::OWN_POWER_SCATTER,
    twin::front_end::FULL_RESOLUTION_ERROR, twin::front_end::DC_FALSE_ALARM,
    twin::front_end::LEAST_LEAK;

// A word is one sample of one antenna.
template <class Word> struct Words {
    static constexpr int COUNT = sizeof(Lanes) / sizeof(Word);
    typedef Word Vector __attribute__((vector_size(sizeof(Lanes)))); // NOLINT: `using` drops it
    using Sources = std::array<const std::uint8_t*, PER_VECTOR>;

    // One half of each of two vectors, word by word in turn.
    template <int HALF> FEWBIT_INLINE static Vector zipped(Vector first, Vector second) {
        return [&]<int... I>(std::integer_sequence<int, I...>) FEWBIT_INLINE {
#ifdef __clang__
            return __builtin_shufflevector(first, second,
                                           (HALF * COUNT + I) / 2 + I % 2 * COUNT...);
#else
            return __builtin_shuffle(first, second,
                                     Vector{(HALF * COUNT + I) / 2 + I % 2 * COUNT...});
#endif
        }(std::make_integer_sequence<int, COUNT>{});
    }

    // Transposes a vector of each source's words, by perfect shuffles.
    FEWBIT_INLINE static void transpose(const Sources& sources, Index first, Word* out) {
        Vector rows[PER_VECTOR]; // NOLINT(modernize-avoid-c-arrays): a template drops its size too
        in_step<PER_VECTOR>([&](Index n) FEWBIT_INLINE {
            std::memcpy(&rows[n], sources[n] + first * sizeof(Word), sizeof(Vector));
        });
#pragma GCC unroll 3
        for (Index done = 1; done < PER_VECTOR; done *= 2) {
            Vector next[PER_VECTOR]; // NOLINT(modernize-avoid-c-arrays)
            in_step<PER_VECTOR / 2>([&](Index n) FEWBIT_INLINE {
                next[2 * n] = zipped<0>(rows[n], rows[n + PER_VECTOR / 2]);
                next[2 * n + 1] = zipped<1>(rows[n], rows[n + PER_VECTOR / 2]);
            });
            in_step<PER_VECTOR>([&](Index n) FEWBIT_INLINE { rows[n] = next[n]; });
        }
        in_step<PER_VECTOR>(
            [&](Index n) FEWBIT_INLINE { std::memcpy(out + n * COUNT, &rows[n], sizeof(Vector)); });
    }

    // Into out [times, PER_VECTOR].
    static void gather(const Sources& sources, Span times, Word* out) {
        if (times.size() < COUNT) {
            for (Index i = 0; i < times.size() * PER_VECTOR; ++i) {
                const Index time = times.first + i / PER_VECTOR;
                std::memcpy(out + i, sources[i % PER_VECTOR] + time * sizeof(Word), sizeof(Word));
            }
            return;
        }
        for (Index done = 0; done < times.size(); done += COUNT) {
            const Index from = std::min(done, times.size() - COUNT);
            transpose(sources, times.first + from, out + from * PER_VECTOR);
        }
    }
};

// The FFT windows of the caller's samples. See `Grid.windows` in phy/frame.py.
struct Windows {
    const State& state;
    Samples samples;
    const std::int64_t* advances;

    [[nodiscard]] Index opening(Index symbol) const {
        return state.plan.starts[symbol] - advances[symbol];
    }

    // Spare lanes repeat the last antenna.
    template <class Word> void read(Index symbol, Index vector, void* to) const {
        typename Words<Word>::Sources sources;
        for (Index i = 0; i < PER_VECTOR; ++i) {
            const Index antenna = std::min(vector * PER_VECTOR + i, state.antennas - 1);
            sources[i] = samples.bytes + antenna * samples.antenna_step;
        }
        const Index size = state.plan.size();
        const Index first = opening(symbol);
        const Index turn = (advances[symbol] % size + size) % size;
        auto* const out = static_cast<Word*>(to);
        Words<Word>::gather(sources, {first + turn, first + size}, out);
        Words<Word>::gather(sources, {first, first + turn}, out + (size - turn) * PER_VECTOR);
    }

    // Calls visit(values) for each vector of one antenna's floats.
    template <class Visit> void visit_floats(Index antenna, const Visit& visit) const {
        const auto* row =
            reinterpret_cast<const float*>(samples.bytes + antenna * samples.antenna_step);
        const Index count = 2 * state.plan.size();
        for (Index m = 0; m < state.plan.symbols; ++m) {
            for (Index i = 0; i < count; i += LANES) {
                visit(load_first(row + 2 * opening(m) + i, count - i));
            }
        }
    }
};

// A place between two entries of a table that ascends, as `numpy.interp` finds it.
class Between {
  public:
    Between(std::span<const double> table, double value) {
        value = std::clamp(value, table.front(), table.back());
        index_ = std::upper_bound(table.begin() + 1, table.end() - 1, value) - table.begin();
        share_ = (table[index_] - value) / (table[index_] - table[index_ - 1]);
    }
    [[nodiscard]] float in(std::span<const double> table) const {
        return static_cast<float>(table[index_] + share_ * (table[index_ - 1] - table[index_]));
    }

  private:
    Index index_;
    double share_;
};

float middle_code(const State& state) { return as_float((1 << state.bits) - 1) / 2; }

// Stores the windows' codes, and gives the power [N, M] of one axis of the input, in steps squared.
Table<> read_codes(const Windows& windows, const AdcTables& tables) {
    const State& state = windows.state;
    const Plan& plan = state.plan;
    Table<> power(state.antennas, plan.symbols);
    const float usual = total_of(plan.sent_power) / as_float(plan.symbols);
    state.team.each(plan.symbols, [&](Index m) {
        Vectors squares(state.vectors);
        for (Index g = 0; g < state.vectors; ++g) {
            std::uint8_t* codes = window_codes(state, m, g);
            windows.read<std::uint16_t>(m, g, codes);
            const float middle = middle_code(state);
            squares[g] = sum_over(state.bits > 1 ? plan.size() : 0, [&](Index t) {
                return (codes_at(codes, t) - middle) * (codes_at(codes, t) - middle);
            });
        }
        for (Index n = 0; n < state.antennas; ++n) {
            if (state.bits == 1) {
                power[n][m] = plan.sent_power[m] / usual + ONE_BIT_NOISE;
                continue;
            }
            const float mean_square = of_antenna(squares.data(), n) / as_float(2 * plan.size());
            const float deviation = Between(tables.mean_squares, mean_square).in(tables.deviations);
            power[n][m] = deviation * deviation;
        }
    });
    return power;
}

// The antennas rise and fall together, except where the users take turns.
void pool_antennas(const State& state, Table<>& power) {
    const float mean = power.mean();
    const Floats shares =
        tabulate(state.antennas, [&](Index n) { return power.row_mean(n) / mean; });
    for (Index m = 0; m < state.plan.symbols; ++m) {
        const float level = mean_over(state.antennas, [&](Index n) { return power[n][m]; });
        const float scatter = mean_over(state.antennas, [&](Index n) {
            const float departure = std::log(power[n][m] / (shares[n] * level));
            return departure * departure;
        });
        const bool is_own = scatter * as_float(state.plan.subcarriers) > OWN_POWER_SCATTER;
        for (Index n = 0; n < state.antennas && !is_own; ++n) {
            power[n][m] = shares[n] * level;
        }
    }
}

void observe_codes(State& state, const Windows& windows, const AdcTables& tables) {
    const Plan& plan = state.plan;
    Table<> power = read_codes(windows, tables);
    if (state.bits > 1) {
        pool_antennas(state, power);
    }
    for (Index n = 0; n < state.antennas; ++n) {
        state.step[n] = std::sqrt(0.5F / power.row_mean(n));
    }
    state.team.each(plan.symbols, [&](Index m) {
        const Vectors scales = by_antenna(state.antennas, [&](Index n) {
            const Between place(tables.deviations, std::sqrt(power[n][m]));
            const float step = state.step[n];
            state.distortion[n][m] = 2 * power[n][m] * step * step * place.in(tables.distortions);
            return step / place.in(tables.gains) * unitary_scale(plan);
        });
        for_signals(state, m, [&](const auto& signals) {
            signals.each([&](Index g, Lanes* samples) {
                const std::uint8_t* codes = window_codes(state, m, g);
                const Lanes scale = scales[g];
                const Lanes shift = scale * middle_code(state);
                for (Index t = 0, size = plan.size(); t < size; ++t) {
                    samples[t] = codes_at(codes, t) * scale - shift;
                }
            });
            signals.store_spectrum();
        });
    });
}

void observe_values(State& state, const Windows& windows) {
    const Plan& plan = state.plan;
    Lanes peaks{};
    for (Index n = 0; n < state.antennas; ++n) {
        windows.visit_floats(n, [&](Lanes values) { peaks = greatest(magnitude(values), peaks); });
    }
    const float peak = greatest_of(peaks) > 0 ? greatest_of(peaks) : 1;
    state.team.each(state.antennas, [&](Index n) {
        Lanes squares{};
        windows.visit_floats(n,
                             [&](Lanes values) { squares += (values / peak) * (values / peak); });
        const float power = sum_of(squares) / as_float(plan.symbols * plan.size());
        state.step[n] = 1 / std::sqrt(std::max(power, TINY));
    });
    state.distortion.set([](Index, Index) { return FULL_RESOLUTION_ERROR; });
    const Vectors scales =
        by_antenna(state.antennas, [&](Index n) { return state.step[n] * unitary_scale(plan); });
    state.team.each(plan.symbols, [&](Index m) {
        for_signals(state, m, [&](const auto& signals) {
            signals.each([&](Index g, Lanes* samples) {
                windows.read<std::uint64_t>(m, g, samples);
                for (Index t = 0, size = plan.size(); t < size; ++t) {
                    samples[t] = samples[t] / peak * scales[g];
                }
            });
            signals.store_spectrum();
        });
    });
}

void set_derotation(State& state) {
    const Index size = state.plan.size();
    const double turn =
        -2 * std::numbers::pi * state.plan.carrier_offset / static_cast<double>(size);
    state.derotation.resize(turn == 0 ? 0 : size);
    for (Index t = 0; t < std::ssize(state.derotation); ++t) {
        const Index time = ((t + state.advance) % size + size) % size - state.advance;
        state.derotation[t] = Complex(std::polar(1.0, turn * static_cast<double>(time)));
    }
}

// The transform of the derotation is a Dirichlet kernel.
void set_dc_shape(State& state) {
    const Plan& plan = state.plan;
    state.dc_shape.clear();
    if (plan.carrier_offset == 0) {
        state.dc_shape.assign(plan.centre == NONE ? 0 : 1, {plan.centre, 1});
        return;
    }
    const auto size = static_cast<double>(plan.size());
    const double middle = size - 1 - 2 * static_cast<double>(state.advance);
    float energy = 0;
    for (Index f = 0; f < plan.subcarriers; ++f) {
        const double angle =
            std::numbers::pi * (plan.carrier_offset + static_cast<double>(plan.bins[f]));
        const double leak = angle == 0 ? 1 : std::sin(angle) / (size * std::sin(angle / size));
        if (std::abs(leak) > LEAST_LEAK) {
            state.dc_shape.emplace_back(f, leak * std::polar(1.0, -angle * middle / size));
            energy += static_cast<float>(leak * leak);
        }
    }
    for (auto& [f, weight] : state.dc_shape) {
        weight /= std::sqrt(energy);
    }
}

void remove_dc_offset(State& state) {
    static const float THRESHOLD = power_threshold(1, normal_threshold(DC_FALSE_ALARM));
    const Plan& plan = state.plan;
    state.dc_offset = Vectors();
    if (state.dc_shape.empty() || plan.symbols == 1) {
        return;
    }
    const Vectors steady = steady_part(state, state.spectrum);
    const Lanes changing = sum_over(plan.symbols * state.vectors, [&](Index i) {
        const Index g = i % state.vectors;
        const Lanes change = dc_part(state, state.spectrum, i / state.vectors, g) - steady[g];
        return change * change;
    });
    const float power =
        as_float(plan.symbols) * real_inner(steady.data(), steady.data(), state.vectors);
    if (power > THRESHOLD * sum_of(changing) / as_float(plan.symbols - 1)) {
        state.dc_offset = steady;
        shift_centre(state, state.spectrum, steady, -1);
    }
}

void finish_observing(State& state) {
    state.first_distortion = state.distortion.mean();
    remove_dc_offset(state);
    const Index width = state.plan.subcarriers;
    state.team.each(state.plan.symbols, [&](Index m) {
        Vectors squares(state.vectors);
        add_squares(state.spectrum.at(m, 0), width, squares, [](Index) { return 1.0F; });
        const Lanes sum = sum_over(state.vectors, [&](Index g) { return squares[g]; });
        state.symbol_powers[m] = sum_of(sum) / as_float(width * state.antennas);
    });
}

// One symbol's used subcarriers, into the spectrum. Spare lanes repeat the last antenna.
void read_grid(const State& state, const ResourceGrid& grid, Index symbol) {
    using Pairs = Words<std::uint64_t>;
    const Plan& plan = state.plan;
    const Recycled<Lanes> room(plan.subcarriers);
    for (Index g = 0; g < state.vectors; ++g) {
        Pairs::Sources sources;
        for (Index i = 0; i < PER_VECTOR; ++i) {
            const Index row = std::min(g * PER_VECTOR + i, state.antennas - 1) * plan.symbols;
            sources[i] =
                reinterpret_cast<const std::uint8_t*>(grid.values + (row + symbol) * grid.width);
        }
        for (Index first = 0, stop = 1; first < plan.subcarriers; first = stop++) {
            while (stop < plan.subcarriers && plan.bins[stop] == plan.bins[stop - 1] + 1) {
                ++stop;
            }
            const Index from = plan.bins[first] - grid.first_bin;
            Pairs::gather(sources, {from, from + stop - first},
                          reinterpret_cast<std::uint64_t*>(room.data() + first));
        }
        for (Index f = 0; f < plan.subcarriers; ++f) {
            state.spectrum.at(symbol, f)[g] = room[f];
        }
    }
}

void keep_bins(State& state, const ResourceGrid& grid) {
    const Plan& plan = state.plan;
    const Index blocks = plan.subcarriers / BLOCK;
    state.bins = std::make_unique<Bins>(plan, state.vectors);
    const Bins& bins = *state.bins;
    for (Index m = 0; m < plan.symbols; ++m) {
        std::copy_n(state.spectrum.at(m, 0), plan.subcarriers * state.vectors,
                    bins.midpoints.at(m, 0));
        bins.widths.clear(m, {0, blocks});
        for (Index n = 0; n < state.antennas; ++n) {
            const float* const row = grid.widths + (n * plan.symbols + m) * (grid.width / BLOCK);
            const float mean_square = mean_over(blocks, [&](Index b) {
                const float width =
                    row[(plan.bins[b * BLOCK] - grid.first_bin) / BLOCK] * state.step[n];
                complexes(bins.widths.at(m, b))[n] = {width, width};
                return width * width;
            });
            state.distortion[n][m] += mean_square * twin::mantissas::UNIFORM_ERROR;
        }
    }
}

} // namespace

void observe_grid(State& state, const ResourceGrid& grid, Index advance) {
    const Plan& plan = state.plan;
    state.advance = advance;
    set_dc_shape(state);
    state.team.each(plan.symbols, [&](Index m) { read_grid(state, grid, m); });
    Vectors squares(state.vectors);
    for (Index m = 0; m < plan.symbols; ++m) {
        add_squares(state.spectrum.at(m, 0), plan.subcarriers, squares, [](Index) { return 1.0F; });
    }
    for (Index n = 0; n < state.antennas; ++n) {
        const float power = of_antenna(squares.data(), n) / as_float(plan.symbols * plan.size());
        state.step[n] = 1 / std::sqrt(std::max(power, TINY));
    }
    const Vectors scales = by_antenna(state.antennas, [&](Index n) { return state.step[n]; });
    state.team.each(plan.symbols, [&](Index m) {
        for (Index f = 0; f < plan.subcarriers; ++f) {
            for (Index g = 0; g < state.vectors; ++g) {
                state.spectrum.at(m, f)[g] *= scales[g];
            }
        }
    });
    state.distortion.set([](Index, Index) { return FULL_RESOLUTION_ERROR; });
    state.bins.reset();
    if (grid.widths != nullptr) {
        keep_bins(state, grid);
    }
    finish_observing(state);
}

void observe(State& state, Samples samples, const std::int64_t* advances, Index advance,
             const AdcTables& tables) {
    const Windows windows{state, samples, advances};
    state.advance = advance;
    set_derotation(state);
    set_dc_shape(state);
    if (state.bits > 0) {
        observe_codes(state, windows, tables);
    } else {
        observe_values(state, windows);
    }
    finish_observing(state);
}

} // namespace fewbit::ofdm
