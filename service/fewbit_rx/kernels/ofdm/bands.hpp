// Between a piece's subcarriers and the coefficients of its basis.
#pragma once

#include "ofdm/state.hpp"

namespace fewbit::ofdm {

// Moves each piece's ramp to where the FFT window opens.
void set_ramps(State& state);

// [D, N], of the piece's row in a grid's term; or the same of the first antennas only.
Dense project(const State& state, const Piece& piece, const Grid& grid, Index term, Index antennas);
inline Dense project(const State& state, const Piece& piece, const Grid& grid, Index term) {
    return project(state, piece, grid, term, state.antennas);
}
void expand(const State& state, const Piece& piece, const Dense& coefficients, const Grid& grid,
            Index term);

} // namespace fewbit::ofdm
