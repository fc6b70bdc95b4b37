// Elementary functions of whole vectors, accurate to a few float32 roundings.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>

#include "core/lanes.hpp"

namespace fewbit {

// GCC makes a comparison with a constant that it can see two instructions, instead of one.
inline Lanes opaque(Lanes value) {
#ifdef __AVX2__
    asm("" : "+v"(value));
#endif
    return value;
}

// Where `value` is NaN, these give the bound.
inline Lanes least(Lanes value, Lanes bound) { return value < bound ? value : bound; }
inline Lanes greatest(Lanes value, Lanes bound) { return value > bound ? value : bound; }
inline Lanes at_most(Lanes value, float bound) { return least(value, opaque(splat(bound))); }
inline Lanes at_least(Lanes value, float bound) { return greatest(value, opaque(splat(bound))); }

inline float greatest_of(Lanes values) {
    return std::ranges::max(std::bit_cast<std::array<float, LANES>>(values));
}

// Clamp to ±bound.
inline Lanes within(Lanes value, float bound) {
#ifdef __AVX2__
    // Floats order as their bits do, and integer minima leave the multipliers' ports free.
    const auto high = std::bit_cast<Integers>(splat(bound));
    const auto low = std::bit_cast<Unsigned>(splat(-bound));
    const auto whole = std::bit_cast<Integers>(value);
    const auto capped = std::bit_cast<Unsigned>(whole < high ? whole : high);
    return std::bit_cast<Lanes>(capped < low ? capped : low);
#else
    return at_least(at_most(value, bound), -bound);
#endif
}

inline Lanes magnitude(Lanes value) {
    return std::bit_cast<Lanes>(std::bit_cast<Unsigned>(value) & 0x7FFFFFFFU);
}

// A positive `size` with the sign of `model`.
inline Lanes with_sign(Lanes size, Lanes model) {
    return std::bit_cast<Lanes>(std::bit_cast<Unsigned>(size) |
                                (std::bit_cast<Unsigned>(model) & 0x80000000U));
}

inline Lanes square_root(Lanes value) {
    Lanes root{};
    for (int lane = 0; lane < LANES; ++lane) {
        root[lane] = std::sqrt(value[lane]);
    }
    return root;
}

inline Lanes inverse_root(Lanes value) { return 1 / square_root(value); }

// Adding 1.5·2^23 rounds to the nearest whole number, and leaves that in the lowest bits.
constexpr float ROUNDER = 12582912.0F;

// In place, for arguments within ±87.
template <std::size_t N> FEWBIT_INLINE inline void exponentiate(std::array<Lanes, N>& values) {
    std::array<Lanes, N> shifted;
    std::array<Lanes, N> series;
    const auto term = [&](float coefficient) FEWBIT_INLINE {
        return [&, coefficient](Index i)
                   FEWBIT_INLINE { series[i] = series[i] * values[i] + coefficient; };
    };
    in_step<N>(
        [&](Index i)
            FEWBIT_INLINE { shifted[i] = values[i] * std::numbers::log2e_v<float> + ROUNDER; },
        [&](Index i) FEWBIT_INLINE {
            values[i] -= (shifted[i] - ROUNDER) * std::numbers::ln2_v<float>;
            series[i] = splat(1.0F / 720);
        },
        term(1.0F / 120), term(1.0F / 24), term(1.0F / 6), term(0.5F), term(1), term(1),
        [&](Index i) FEWBIT_INLINE {
            const Unsigned power = std::bit_cast<Unsigned>(shifted[i]) << 23U;
            values[i] = std::bit_cast<Lanes>(std::bit_cast<Unsigned>(series[i]) + power);
        });
}

FEWBIT_INLINE inline Lanes exponential(Lanes value) {
    std::array values{value};
    exponentiate(values);
    return values[0];
}

// For positive, normal arguments.
inline Lanes logarithm(Lanes value) {
    const auto bits = std::bit_cast<Integers>(value);
    const Integers power = (bits - 0x3F3504F3) >> 23; // leaves a factor from √½ to √2
    const auto factor = std::bit_cast<Lanes>(bits - power * (1 << 23));
    const Lanes ratio = (factor - 1) / (factor + 1);
    const Lanes square = ratio * ratio;
    const Lanes series = ((square * (2.0F / 7) + 0.4F) * square + 2.0F / 3) * square + 2;
    return ratio * series + __builtin_convertvector(power, Lanes) * std::numbers::ln2_v<float>;
}

inline Lanes hyperbolic_tangent(Lanes value) {
    return 1 - 2 / (exponential(2 * within(value, 10)) + 1);
}

// The distance between neighbouring levels of a unit-power square QAM.
inline float level_spacing(Index depth) {
    return std::sqrt(6 / static_cast<float>((1 << (2 * depth)) - 1));
}

} // namespace fewbit
