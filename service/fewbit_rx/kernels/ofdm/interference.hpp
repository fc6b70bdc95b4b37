// The part of the noise's covariance that lies off its diagonal.
#pragma once

#include "ofdm/state.hpp"

namespace fewbit::ofdm {

using twin::noise::SUB_BAND, twin::noise::FEWEST_SNAPSHOTS, twin::noise::LEAST_KEPT;

// One symbol of a residual, [F, N], and the freedom [F] that is left in its elements.
struct Surveyed {
    Lanes* residual;
    const float* freedom;
};

// `correlated` is the distortion's power in one direction, on all antennas together.
std::vector<Span> interfered_bands(const State& state, std::span<const Surveyed> rows,
                                   float correlated);
// The sub-bands are added in ascending order.
void add_interference(State& state, Span span, Dense factors);
// It must follow each change of the noise's by_antenna.
void set_floor(State& state);
// [N]: the share of each antenna's noise that `suppress` leaves.
Floats unsuppressed(const State& state);

// Takes the interference's LMMSE estimate out of some rows on one subcarrier, in place.
void suppress(const State& state, Index subcarrier, Rows rows, Index count);
// The same on all subcarriers.
void suppress(const State& state, const Grid& grid, Index count);
// Makes the filters scale·C⁻¹·h of the first `count` rows of h on one subcarrier.
void set_filters(const State& state, Index subcarrier, Index count, float scale, Filters& filters);
// [K, F]: vᴴC⁻¹v/N, of K rows from `first` on.
Table<> whitened_powers(const State& state, const Grid& values, Index first);

} // namespace fewbit::ofdm
