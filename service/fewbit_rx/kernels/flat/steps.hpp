// Tests of a block's samples. phy/statistics/ has a NumPy twin of each, which says what it computes
// and why.
#pragma once

#include "core/codes.hpp"
#include "core/matrices.hpp"
#include "core/thresholds.hpp"

namespace fewbit {

struct Surveyor {
    static constexpr Index ALARMS = 7;

    Index users, times; // the symbols are those of the codes' first `times`
    bool hears_colour;
    const Complex* h; // [B, N, K]
    const float* x;   // [B, 2K, times]
    const float* x_var;
    const float* noise_var; // [B], as are the next two
    const float* step;
    const float* h_error_var;
    Thresholds thresholds;
    float* figures; // [B, ALARMS + 2K]

    void run(const Codes& codes) const;
};

// Sets found [B] to 1 for the blocks that have a long constant run, and gives their number.
Index find_long_runs(const Codes& codes, std::uint8_t* found);

// Sets found [B] to the mean square of each block's levels, in steps.
void find_mean_squares(const Codes& codes, float* found);

} // namespace fewbit
