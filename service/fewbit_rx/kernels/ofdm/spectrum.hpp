// One symbol of one vector of antennas, on its way between the samples and the state's spectrum.
#pragma once

#include "ofdm/state.hpp"

namespace fewbit::ofdm {

// A window's codes, [fft_size, LANES].
inline std::uint8_t* window_codes(const State& state, Index symbol, Index vector) {
    return state.codes.data() + (symbol * state.vectors + vector) * state.plan.size() * LANES;
}

FEWBIT_INLINE inline Lanes codes_at(const std::uint8_t* window, Index time) {
    Integers codes{};
    for (int i = 0; i < LANES; ++i) {
        codes[i] = window[time * LANES + i];
    }
    return __builtin_convertvector(codes, Lanes);
}

// The factor that makes an FFT unitary.
inline float unitary_scale(const Plan& plan) { return 1 / std::sqrt(as_float(plan.size())); }

// One symbol's samples, for a group of as many vectors of antennas as share a line of the cache. A
// grid has the antennas last, so one vector alone would use only part of each line.
template <Index COUNT> class Signals {
  public:
    // `room` has COUNT rows of fft_size vectors.
    Signals(const State& state, Index symbol, Index first, Rows room)
        : state_(state), first_(first), samples_(room),
          spectrum_{state.spectrum.at(symbol, 0) + first, state.vectors} {}

    // Calls visit(vector of antennas, its samples [fft_size]).
    template <class Visit> FEWBIT_INLINE void each(const Visit& visit) const {
        in_step<COUNT>([&](Index i) FEWBIT_INLINE { visit(first_ + i, samples_[i]); });
    }

    // Into the spectrum's rows, as they are.
    void store() const {
        for_rows([](Lanes& stored, const Lanes* samples, Index row) { stored = samples[row]; });
    }

    // Transforms samples that have the unitary scale already, and stores their bins in order.
    void store_spectrum() const {
        each([&](Index, Lanes* samples) {
            for (Index t = 0; t < std::ssize(state_.derotation); ++t) {
                samples[t] = times(samples[t], state_.derotation[t]);
            }
            state_.plan.fft->forward(samples);
        });
        for_rows([places = state_.plan.places.data()](Lanes& bin, const Lanes* samples, Index row) {
            bin = samples[places[row]];
        });
    }

  private:
    template <class Visit> FEWBIT_INLINE void for_rows(const Visit& visit) const {
        const Rows spectrum = spectrum_;
        const Rows samples = samples_;
        for (Index row = 0, size = state_.plan.size(); row < size; ++row) {
            in_step<COUNT>([&](Index i)
                               FEWBIT_INLINE { visit(spectrum[row][i], samples[i], row); });
        }
    }

    const State& state_;
    Index first_;
    Rows samples_, spectrum_;
};

// Calls work(signals) for each such group of one symbol.
template <class Work> void for_signals(const State& state, Index symbol, const Work& work) {
    const Index step = state.plan.size() + LINE_VECTORS; // rows fall into other sets of the cache
    const Recycled<Lanes> room(LINE_VECTORS * step);
    in_tiles<LINE_VECTORS>(state.vectors, [&]<Index COUNT>(Index first) {
        work(Signals<COUNT>(state, symbol, first, {room.data(), step}));
    });
}

// How much of the shape of a DC offset one symbol of a grid holds.
inline Lanes dc_part(const State& state, const Grid& grid, Index symbol, Index vector) {
    Lanes sum{};
    for (const auto& [f, weight] : state.dc_shape) {
        sum += times(grid.at(symbol, f)[vector], std::conj(weight));
    }
    return sum;
}

// [G]: the mean of that over the symbols.
inline Vectors steady_part(const State& state, const Grid& grid) {
    return tabulate(state.vectors, [&](Index g) {
        return mean_over(state.plan.symbols, [&](Index m) { return dc_part(state, grid, m, g); });
    });
}

// Adds sign·offset [G], in that shape.
inline void shift_centre(const State& state, const Grid& grid, const Vectors& offset, float sign) {
    for (Index m = 0; m < state.plan.symbols; ++m) {
        for (const auto& [f, weight] : state.dc_shape) {
            for (Index g = 0; g < offset.size(); ++g) {
                grid.at(m, f)[g] += times(offset[g], sign * weight);
            }
        }
    }
}

} // namespace fewbit::ofdm
