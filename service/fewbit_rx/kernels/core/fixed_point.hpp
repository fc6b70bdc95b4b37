// 16-bit fixed point: twice the lanes of float32 in a register, for the likelihood's products.
// Every instruction set gives the same bits.
#pragma once

#include "core/functions.hpp"

#ifdef __SSE2__
#include <immintrin.h>
#elif defined(__ARM_NEON)
#include <arm_neon.h>
#endif

namespace fewbit {

// It holds two vectors of Lanes: the first in its even places, and the second in its odd ones.
using Shorts = std::int16_t __attribute__((vector_size(4 * FEWBIT_LANES)));
using ShortStrip = std::array<Shorts, WIDEST / 2>;

constexpr float FIXED_ONE = 32768;
constexpr float HEADROOM = 32000; // what sums are scaled to stay under, before their roundings

inline Shorts splat_short(int value) { return static_cast<std::int16_t>(value) + Shorts{}; }

// a·b/32768, rounded.
inline Shorts times(Shorts a, Shorts b) {
#if FEWBIT_LANES == 16 && defined(__AVX512BW__)
    return Shorts(_mm512_mulhrs_epi16(__m512i(a), __m512i(b)));
#elif FEWBIT_LANES == 8 && defined(__AVX2__)
    return Shorts(_mm256_mulhrs_epi16(__m256i(a), __m256i(b)));
#elif FEWBIT_LANES == 4 && defined(__ARM_NEON)
    return Shorts(vqrdmulhq_s16(int16x8_t(a), int16x8_t(b)));
#elif FEWBIT_LANES == 4 && defined(__SSE2__)
    const __m128i high = _mm_mulhi_epi16(__m128i(a), __m128i(b));
    const __m128i low = _mm_srli_epi16(_mm_mullo_epi16(__m128i(a), __m128i(b)), 14);
    return Shorts(high) * 2 + Shorts(_mm_avg_epu16(low, __m128i{}));
#else
    using Wide = std::int32_t __attribute__((vector_size(8 * FEWBIT_LANES)));
    const Wide product = __builtin_convertvector(a, Wide) * __builtin_convertvector(b, Wide);
    return __builtin_convertvector((product + 0x4000) >> 15, Shorts);
#endif
}

// Modulo 2^16: a sum may pass out of range on its way, as long as it ends inside.
inline Shorts wrapping_sum(Shorts a, Shorts b) {
    using Bits = std::uint16_t __attribute__((vector_size(4 * FEWBIT_LANES)));
    return std::bit_cast<Shorts>(std::bit_cast<Bits>(a) + std::bit_cast<Bits>(b));
}

inline Shorts least(Shorts a, Shorts b) { return a < b ? a : b; }
inline Shorts greatest(Shorts a, Shorts b) { return a > b ? a : b; }
inline Shorts magnitude(Shorts value) { return value < 0 ? -value : value; }

// `size` is 0 wherever `model` is.
inline Shorts with_sign(Shorts size, Shorts model) {
#if FEWBIT_LANES == 8 && defined(__AVX2__)
    return Shorts(_mm256_sign_epi16(__m256i(size), __m256i(model)));
#else
    return model < 0 ? -size : size;
#endif
}

// The low 16 bits of each.
inline Shorts side_by_side(Unsigned even, Unsigned odd) {
    return std::bit_cast<Shorts>((even & 0xFFFFU) | (odd << 16U));
}

inline Shorts rounded(Lanes even, Lanes odd) {
    return side_by_side(std::bit_cast<Unsigned>(even + ROUNDER),
                        std::bit_cast<Unsigned>(odd + ROUNDER));
}

// The even (0) or the odd (1) places, times 65536.
inline Lanes widened(Shorts values, Index which) {
    const auto both = std::bit_cast<Unsigned>(values);
    const Unsigned high = which == 0 ? both << 16U : both & 0xFFFF0000U;
    return __builtin_convertvector(std::bit_cast<Integers>(high), Lanes);
}

} // namespace fewbit
