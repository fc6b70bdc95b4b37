// The work on small complex matrices that is done once a block: Gram matrices and inverses.
#pragma once

#include <complex>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "core/lanes.hpp"

namespace fewbit {

using Complex = std::complex<float>;
using twin::inputs::MAX_USERS;
// Of a Gram matrix's diagonal, as in training. It bounds the condition number.
using twin::preconditioner::RIDGE;

// Lane i of the result is lane source(i) of the two vectors end to end.
template <auto source> FEWBIT_INLINE inline Lanes shuffled(Lanes first, Lanes second) {
    return [&]<int... I>(std::integer_sequence<int, I...>) FEWBIT_INLINE {
#ifdef __clang__
        return __builtin_shufflevector(first, second, source(I)...);
#else
        return __builtin_shuffle(first, second, Integers{source(I)...});
#endif
    }(std::make_integer_sequence<int, LANES>{});
}

template <int PART> constexpr int of_part(int lane) { return 2 * lane + PART; }
// The same within each group of four lanes: two from the first vector, and two from the second.
template <int PART> constexpr int of_part_in_quads(int lane) {
    return lane / 4 * 4 + lane % 2 * 2 + PART + lane / 2 % 2 * FEWBIT_LANES;
}
template <int HALF> constexpr int of_half(int lane) {
    return (HALF * FEWBIT_LANES + lane) / 2 + lane % 2 * FEWBIT_LANES;
}

// The even or the odd lanes of two vectors. AVX2 is slow to move single lanes between its halves.
template <int PART> FEWBIT_INLINE inline Lanes alternate_lanes(Lanes first, Lanes second) {
#if defined(__AVX2__) && FEWBIT_LANES == 8
    constexpr int MIDDLE_PAIRS_SWAPPED = 0b11'01'10'00;
    const Lanes mixed = shuffled<of_part_in_quads<PART>>(first, second);
    return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(mixed), MIDDLE_PAIRS_SWAPPED));
#else
    return shuffled<of_part<PART>>(first, second);
#endif
}

// The real and the imaginary parts of up to a vector of values; further lanes are zero.
FEWBIT_INLINE inline std::array<Lanes, 2> load_pairs(const Complex* values, Index count) {
    const auto* floats = reinterpret_cast<const float*>(values);
    Lanes first{};
    Lanes second{};
    if (count >= LANES) [[likely]] {
        first = load(floats);
        second = load(floats + LANES);
    } else {
        first = load_first(floats, 2 * count);
        second = 2 * count > LANES ? load_first(floats + LANES, 2 * count - LANES) : Lanes{};
    }
    return {alternate_lanes<0>(first, second), alternate_lanes<1>(first, second)};
}

FEWBIT_INLINE inline void store_pairs(Complex* values, Index count, Lanes real, Lanes imag) {
    auto* floats = reinterpret_cast<float*>(values);
    store_first(floats, 2 * count, shuffled<of_half<0>>(real, imag));
    if (2 * count > LANES) {
        store_first(floats + LANES, 2 * count - LANES, shuffled<of_half<1>>(real, imag));
    }
}

// A complex matrix, column by column. Each column is padded with zeros to whole vectors.
class Matrix {
  public:
    Matrix(Index rows, Index columns)
        : rows_(rows), columns_(columns), stride_(round_up(rows, LANES)),
          values_(2 * columns * stride_) {}

    [[nodiscard]] Index rows() const { return rows_; }
    [[nodiscard]] Index columns() const { return columns_; }
    [[nodiscard]] Index stride() const { return stride_; }
    [[nodiscard]] float* real(Index column) { return &values_[2 * column * stride_]; }
    [[nodiscard]] float* imag(Index column) { return real(column) + stride_; }
    [[nodiscard]] const float* real(Index column) const { return &values_[2 * column * stride_]; }
    [[nodiscard]] const float* imag(Index column) const { return real(column) + stride_; }
    [[nodiscard]] float diagonal(Index index) const { return real(index)[index]; }

    // Fill the first `count` rows from values[row·row_step + column·column_step].
    void read(const Complex* values, Index count, Index row_step, Index column_step);
    // Become AᴴA.
    void set_gram(const Matrix& a);
    // Become (weight·gram + diag(added))⁻¹, which must be positive definite.
    void set_inverse(const Matrix& gram, float weight, const float* added);

  private:
    void eliminate(Index pivot);

    Index rows_, columns_, stride_;
    Floats values_;
};

} // namespace fewbit
