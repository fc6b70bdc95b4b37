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
    plan.fft->forward(samples);
    Lanes* const out = state.spectrum.at(symbol, 0) + vector;
    const Index* const places = plan.places.data();
    for (Index i = 0, size = plan.size(), step = state.vectors; i < size; ++i) {
        out[i * step] = samples[places[i]];
    }
}

// [G]: the mean over the symbols of a grid's subcarrier at DC.
inline Vectors steady_part(const State& state, const Grid& grid) {
    return tabulate(state.vectors, [&](Index g) {
        return mean_over(state.plan.symbols,
                         [&](Index m) { return grid.at(m, state.plan.centre)[g]; });
    });
}

// Adds sign·offset [G] to that subcarrier.
inline void shift_centre(const State& state, const Grid& grid, const Vectors& offset, float sign) {
    for (Index m = 0; m < state.plan.symbols; ++m) {
        for (Index g = 0; g < offset.size(); ++g) {
            grid.at(m, state.plan.centre)[g] += sign * offset[g];
        }
    }
}

} // namespace fewbit::ofdm
