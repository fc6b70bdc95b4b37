// A vector of complex values, as a vector of real parts and one of imaginary parts.
#pragma once

#include "core/matrices.hpp"

namespace fewbit {

struct Pair {
    Lanes re, im;

    static Pair of(Complex value) { return {splat(value.real()), splat(value.imag())}; }
    // Up to a vector of values; further lanes are zero.
    FEWBIT_INLINE static Pair read(const Complex* from, Index count) {
        const auto [re, im] = load_pairs(from, count);
        return {re, im};
    }
    FEWBIT_INLINE void write(Complex* to, Index count) const { store_pairs(to, count, re, im); }

    [[nodiscard]] Pair conjugate() const { return {re, -im}; }
    [[nodiscard]] Lanes power() const { return re * re + im * im; }
};

inline Pair operator+(const Pair& a, const Pair& b) { return {a.re + b.re, a.im + b.im}; }
inline Pair operator-(const Pair& a, const Pair& b) { return {a.re - b.re, a.im - b.im}; }
inline Pair operator*(const Pair& a, Lanes b) { return {a.re * b, a.im * b}; }
inline Pair operator*(const Pair& a, const Pair& b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

} // namespace fewbit
