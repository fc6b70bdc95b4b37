// The work on small complex matrices that is done once a block: Gram matrices and inverses.
#pragma once

#include <complex>

#include "core/lanes.hpp"

namespace fewbit {

using Complex = std::complex<float>;
constexpr Index MAX_USERS = 32;
// Of a Gram matrix's diagonal, as in training. It bounds the condition number.
constexpr float RIDGE = 1e-3F;

// The real and the imaginary parts of up to a vector of values; further lanes are zero.
inline std::array<Lanes, 2> load_pairs(const Complex* values, Index count) {
    const auto* floats = reinterpret_cast<const float*>(values);
    const std::array halves{load_first(floats, 2 * count),
                            2 * count > LANES ? load_first(floats + LANES, 2 * count - LANES)
                                              : Lanes{}};
    const auto pairs = std::bit_cast<std::array<float, PAIR>>(halves);
    std::array<std::array<float, LANES>, 2> parts;
    for (Index lane = 0; lane < LANES; ++lane) {
        parts[0][lane] = pairs[2 * lane];
        parts[1][lane] = pairs[2 * lane + 1];
    }
    return std::bit_cast<std::array<Lanes, 2>>(parts);
}

inline void store_pairs(Complex* values, Index count, Lanes real, Lanes imag) {
    std::array<float, PAIR> pairs;
    for (int lane = 0; lane < LANES; ++lane) {
        pairs[2 * Index{lane}] = real[lane];
        pairs[2 * Index{lane} + 1] = imag[lane];
    }
    auto* floats = reinterpret_cast<float*>(values);
    store_first(floats, 2 * count, load(pairs.data()));
    if (2 * count > LANES) {
        store_first(floats + LANES, 2 * count - LANES, load(&pairs[LANES]));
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
