// The tracking loop of the flat routes. flat/tracking/piece.py describes these arrays, and
// flat/tracking/reference/ is the twin that says what each step computes and why.
#pragma once

#include "core/codes.hpp"
#include "core/matrices.hpp"

namespace fewbit {

struct Tracking {
    static constexpr Index RUN = twin::piece::RUN;
    static constexpr Index SINRS = twin::tables::SINRS;
    static constexpr Index RINGS = twin::harmonics::RINGS;
    enum UserFigure : std::uint8_t {
        SINR,
        CFO,
        PRESENT,
        H_ERROR_VAR,
        OWN_NOISE,
        LINEAR_NOISE,
        LOCK_NATS,
        USER_FIGURES
    };
    enum BlockFigure : std::uint8_t {
        NOISE_VAR,
        DISTORTION,
        GAIN,
        GAIN_DEVIATION,
        UNEVENNESS,
        TURNING,
        DOPPLER,
        SOURCES,
        COMMON_WANDER,
        OWN_WANDER,
        BLOCK_FIGURES
    };

    Index blocks, antennas, users, depth, rounds;
    Codes training, data;     // either may have no times
    const Complex* pilot;     // [K, L]
    const std::uint8_t* live; // [B, L + T]
    const float* thresholds;  // [B, A, 2, M]
    Index adcs;               // A: N, or 1 if all are alike
    const float* input_var;   // [B, N]
    const float* noise_var;   // [B]
    const Complex* h;         // [B, N, K]
    const float* h_error_var; // [B, K], as are the next two
    const float* cfo;
    const float* locked_before;
    const float* offset;           // [B, 3]: the common one beyond `cfo`, and its deviation
    const float* phase_efficiency; // [SINRS]
    const float* ring_weights;     // [SINRS, RINGS]

    Complex* symbols;     // [B, K, T]
    float* llr;           // [B, K, T, Q]
    float* locked;        // [B, K, ⌈T/RUN⌉]
    Complex* ends;        // [B, 2, N, K]
    float* user_figures;  // [B, USER_FIGURES, K]
    float* block_figures; // [B, BLOCK_FIGURES]

    void run() const;
};

} // namespace fewbit
