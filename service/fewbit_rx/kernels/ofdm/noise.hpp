// What the steps share of the noise's model.
#pragma once

#include "ofdm/interference.hpp"

namespace fewbit::ofdm {

// The noise nearest to powers [N, M]. It keeps the interference.
void set_separable(State& state, const Table<>& powers);

// [N, M]: what these powers have beyond the state's distortion.
Table<> beyond_distortion(const State& state, const Table<>& powers);

// These two set a floor or clear the last interference, and give the sub-bands that have some.
std::vector<Span> survey_pilots(State& state);
std::vector<Span> survey_residual(State& state);

void first_noise(State& state);
// Raises by_bin where `pilot_residual` shows a tone.
void add_tones(State& state);

struct Measured {
    Table<> powers, kept; // [N, M]
    Floats by_bin;        // [fft_size], in the spectrum's order
};
Measured measure(const State& state);

} // namespace fewbit::ofdm
