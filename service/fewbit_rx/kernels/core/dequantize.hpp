// What a code says of the ADC's input, given a Gaussian prior on it.
#pragma once

#include "core/functions.hpp"

namespace fewbit {

struct Moments {
    Lanes first;  // E[ξ]
    Lanes excess; // E[ξ²] - 1
};

// The moments of a standard normal ξ in (lower, upper]. A bin further out than 3.5 is moved in to
// that distance: float32 has no digits left there, and it tames outliers.
FEWBIT_INLINE inline Moments truncated_moments(Lanes upper, Lanes lower) {
    constexpr float FARTHEST = 3.5F;
    const Lanes shift = at_least(lower - FARTHEST, 0) - at_least(-upper - FARTHEST, 0);
    upper = within(upper - shift, 8);
    lower = within(lower - shift, 8);
    const Lanes at_upper = exponential(-0.5F * upper * upper);
    const Lanes at_lower = exponential(-0.5F * lower * lower);
    // erf(x/√2), by formula 7.1.26 of Abramowitz and Stegun, from the density that is at hand.
    const auto error_function = [](Lanes x, Lanes density) {
        const Lanes t = 1 / (1 + 0.23164189F * magnitude(x));
        Lanes series = 1.061405429F * t - 1.453152027F;
        for (const float coefficient : {1.421413741F, -0.284496736F, 0.254829592F}) {
            series = series * t + coefficient;
        }
        return with_sign(magnitude(1 - series * t * density), x);
    };
    const Lanes mass = error_function(upper, at_upper) - error_function(lower, at_lower);
    const Lanes per_mass = 0.79788456F / at_least(mass, 1e-6F); // √(2/π)
    return {(at_lower - at_upper) * per_mass, (lower * at_lower - upper * at_upper) * per_mass};
}

} // namespace fewbit
