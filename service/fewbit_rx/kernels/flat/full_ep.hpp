// Channel estimation behind any ADC. phy/full_ep.py says what it computes and why.
#pragma once

#include "core/lanes.hpp"

namespace fewbit {

struct FullEp {
    struct Result {
        float* h;           // [B, N, unknowns]
        float* h_error_var; // [B]
        float* noise_var;   // [B]
    };

    Index blocks, antennas;
    Index unknowns, samples; // 2K and 2T
    const float* matrix;     // [unknowns, samples]
    const float* q_up;       // [B, N, samples]
    const float* q_low;
    bool learn_noise;

    void estimate(const float* noise_var, const Result& result) const;
};

} // namespace fewbit
