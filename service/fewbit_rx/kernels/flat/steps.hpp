// The adaptive loop's steps on samples and symbols. phy/ has a NumPy twin of each, which says
// what it computes and why.
#pragma once

#include "core/codes.hpp"
#include "core/propagation.hpp"

namespace fewbit {

struct Dequantizer {
    const float* step;     // [B]
    const Complex* mean;   // [B, N, T]
    const float* variance; // [B, N]
    Complex* samples;      // [B, N, T]; it may be `mean`
    float* error_var;      // [B, N]

    void run(const Codes& codes) const;
};

struct Equalizer {
    Index blocks, users, times, depth, iterations;
    const Complex* gram;    // [B, K, K]
    const Complex* matched; // [B, K, T], as are all that follow
    const Complex* phasors;
    Equalized out;

    void run() const;
};

struct Harmonics {
    static constexpr Index SEGMENT = twin::harmonics::SEGMENT;
    static constexpr float WIDEST_RING = twin::harmonics::WIDEST_RING;

    Index users, rings;
    const Complex* h;       // [B, N, K]
    const float* noise_var; // [B]
    const float* weights;   // [rings]
    Complex* sums;          // [B, K, segments]
    float* energy;          // [B, K]

    void run(const Codes& codes) const;
};

struct Surveyor {
    static constexpr Index ALARMS = 7;

    Index users, times; // the symbols are those of the codes' first `times`
    Index stride;       // between the blocks that are surveyed
    const Complex* h;   // [B, N, K]
    const float* x;     // [B, 2K, times]
    const float* x_var;
    const float* noise_var; // [B], as are the next two
    const float* step;
    const float* h_error_var;
    float*
        figures; // [⌈B/stride⌉, ALARMS + 2K]: the alarms, each user's SINR, and each one's offset

    // Rephasors the highest alarm.
    [[nodiscard]] float run(const Codes& codes) const;
};

// Sets found [B] to 1 for the blocks that have a long constant run, and rephasors their number.
Index find_long_runs(const Codes& codes, std::uint8_t* found);

} // namespace fewbit
