// What a code says of the ADC's input, given a Gaussian prior on it.
#pragma once

#include "core/functions.hpp"

namespace fewbit {

struct Moments {
    Lanes first;  // E[ξ]
    Lanes excess; // E[ξ²] - 1

    // 1 - Var[ξ].
    [[nodiscard]] Lanes curvature() const {
        return at_most(at_least(first * first - excess, 0), 1);
    }
};

// The moments of standard normals ξ in N bins, where bin(i) gives an upper and a lower bound. A bin
// further out than 3.5 is moved in to that distance: float32 has no digits left there, and it
// tames outliers.
template <Index N, class Bin>
FEWBIT_INLINE inline std::array<Moments, N> truncated_moments(const Bin& bin) {
    constexpr float FARTHEST = 3.5F;
    std::array<Lanes, 2 * N> bound;
    std::array<Lanes, 2 * N> density;
    std::array<Lanes, 2 * N> below; // erf(bound/√2), by formula 7.1.26 of Abramowitz and Stegun
    std::array<Moments, N> moments;
    in_step<N>([&](Index i) FEWBIT_INLINE {
        const auto [upper, lower] = bin(i);
        const Lanes shift = at_least(lower - FARTHEST, 0) - at_least(-upper - FARTHEST, 0);
        bound[2 * i] = within(upper - shift, 8);
        bound[2 * i + 1] = within(lower - shift, 8);
    });
    in_step<2 * N>(
        [&](Index i) FEWBIT_INLINE { below[i] = 1 / (1 + 0.23164189F * magnitude(bound[i])); },
        [&](Index i) FEWBIT_INLINE { density[i] = exponential(-0.5F * bound[i] * bound[i]); },
        [&](Index i) FEWBIT_INLINE {
            const Lanes t = below[i];
            Lanes series = 1.061405429F * t - 1.453152027F;
            for (const float coefficient : {1.421413741F, -0.284496736F, 0.254829592F}) {
                series = series * t + coefficient;
            }
            below[i] = with_sign(magnitude(1 - series * t * density[i]), bound[i]);
        });
    in_step<N>([&](Index i) FEWBIT_INLINE {
        const Index up = 2 * i;
        const Index low = up + 1;
        const Lanes per_mass = 0.79788456F / at_least(below[up] - below[low], 1e-6F); // √(2/π)
        moments[i] = {(density[low] - density[up]) * per_mass,
                      (bound[low] * density[low] - bound[up] * density[up]) * per_mass};
    });
    return moments;
}

} // namespace fewbit
