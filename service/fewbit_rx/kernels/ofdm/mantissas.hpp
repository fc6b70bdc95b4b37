// The dequantizer for a grid in block floating point.
#pragma once

#include "ofdm/noise.hpp"

namespace fewbit::ofdm {

// Sets the spectrum and its distortion. `thermal` [N, M] is the noise ahead of the quantizer.
void take_bins(State& state, const Measured& noise, const Table<>& thermal);

} // namespace fewbit::ofdm
