// An ADC that is not uniform. phy/thresholds.py says what its thresholds mean.
#pragma once

#include "core/functions.hpp"

namespace fewbit {

// [adcs, 2, count], ascending: for each antenna's I and Q, or with one ADC for all antennas.
struct Thresholds {
    static constexpr Index MOST = 15;
    static constexpr float FAR = twin::likelihood::FAR; // it stands for infinity

    const float* values = nullptr; // null for a uniform ADC
    Index adcs = 1, count = 0;

    // Antennas beyond the last are like the last.
    [[nodiscard]] float at(Index antenna, Index axis, Index index) const {
        return std::clamp(values[(std::min(antenna, adcs - 1) * 2 + axis) * count + index], -FAR,
                          FAR);
    }
    // Of a vector of antennas.
    [[nodiscard]] Lanes from(Index antenna, Index axis, Index index) const {
        Lanes found{};
        for (Index lane = 0; lane < LANES; ++lane) {
            found[lane] = at(antenna + lane, axis, index);
        }
        return found;
    }
};

// The upper and the lower edge of each code's bin, where edge(i) gives threshold i.
template <class Vector, class Edge>
FEWBIT_INLINE inline std::array<Vector, 2> bin_of(Vector codes, Index count, Vector far,
                                                  const Edge& edge) {
    std::array bounds{far, -far};
    for (Index i = 0; i < count; ++i, codes -= 1) {
        const Vector threshold = edge(i);
        bounds = {codes == 0 ? threshold : bounds[0], codes == 1 ? threshold : bounds[1]};
    }
    return bounds;
}

} // namespace fewbit
