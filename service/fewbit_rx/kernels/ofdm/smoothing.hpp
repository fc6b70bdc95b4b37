// Takes the noise out of one piece's raw channel.
#pragma once

#include "ofdm/plan.hpp"

namespace fewbit::ofdm {

// Smooths coefficients [D, N] in white noise of power 1/energy, and sharpens the delay profile
// [A], both in place. It gives the dimensions of the noise that they keep. `sharing` is the number
// of layers whose errors add up.
float smooth(const Basis& basis, Dense& coefficients, float energy, Floats& sharpening,
             Index sharing);

} // namespace fewbit::ofdm
