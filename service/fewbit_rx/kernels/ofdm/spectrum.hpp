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

// Transforms samples [fft_size] that have that factor already, and stores their bins in order.
inline void store_spectrum(const State& state, Index symbol, Index vector, Lanes* samples) {
    const Plan& plan = state.plan;
    for (Index t = 0; t < std::ssize(state.derotation); ++t) {
        samples[t] = times(samples[t], state.derotation[t]);
    }
    plan.fft->forward(samples);
    Lanes* const out = state.spectrum.at(symbol, 0) + vector;
    const Index* const places = plan.places.data();
    for (Index i = 0, size = plan.size(), step = state.vectors; i < size; ++i) {
        out[i * step] = samples[places[i]];
    }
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
