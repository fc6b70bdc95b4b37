// In the OFDM engine a vector holds the complex values of neighbouring antennas, with I and Q side
// by side as NumPy has them. G such vectors hold all N antennas, and the spare lanes are zero.
#pragma once

#include "core/functions.hpp"
#include "core/matrices.hpp"

namespace fewbit::ofdm {

constexpr Index PER_VECTOR = LANES / 2;
using twin::arrays::TINY;
using Vectors = Buffer<Lanes>;

constexpr Index vectors_for(Index values) { return round_up(values, PER_VECTOR) / PER_VECTOR; }

inline Complex* complexes(Lanes* vectors) { return reinterpret_cast<Complex*>(vectors); }
inline const Complex* complexes(const Lanes* vectors) {
    return reinterpret_cast<const Complex*>(vectors);
}

// `real` in the lane of each I, and `imag` in that of each Q.
inline Lanes each_pair(float real, float imag) {
    using Wide = std::uint64_t __attribute__((vector_size(4 * FEWBIT_LANES)));
    return std::bit_cast<Lanes>(Wide{} + std::bit_cast<std::uint64_t>(std::array{real, imag}));
}

constexpr int other_part(int lane) { return lane ^ 1; }
inline Lanes swapped(Lanes values) { return shuffled<other_part>(values, Lanes{}); }

// Negates the lanes in which `signs` is -0.
inline Lanes flipped(Lanes values, Lanes signs) {
    return std::bit_cast<Lanes>(std::bit_cast<Unsigned>(values) ^ std::bit_cast<Unsigned>(signs));
}
inline Lanes conjugated(Lanes values) { return flipped(values, each_pair(0.0F, -0.0F)); }
inline Lanes times_j(Lanes values) { return flipped(swapped(values), each_pair(-0.0F, 0.0F)); }
inline Lanes times(Lanes values, Complex factor) {
    return values * factor.real() + times_j(values) * factor.imag();
}

// Re(aᴴb) over `count` vectors.
inline float real_inner(const Lanes* a, const Lanes* b, Index count) {
    Lanes sum{};
    for (Index i = 0; i < count; ++i) {
        sum += a[i] * b[i];
    }
    return sum_of(sum);
}

// value(n) in both lanes of each antenna n.
template <class Value> Vectors by_antenna(Index antennas, const Value& value) {
    Vectors found(vectors_for(antennas));
    for (Index n = 0; n < antennas; ++n) {
        const auto own = static_cast<float>(value(n));
        complexes(found.data())[n] = {own, own};
    }
    return found;
}

// The sum of one antenna's two lanes.
inline float of_antenna(const Lanes* vectors, Index antenna) {
    return complexes(vectors)[antenna].real() + complexes(vectors)[antenna].imag();
}

} // namespace fewbit::ofdm
