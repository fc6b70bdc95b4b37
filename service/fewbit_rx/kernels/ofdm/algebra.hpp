// Matrix products, of matrices whose rows are a few vectors long.
#pragma once

#include "ofdm/antennas.hpp"

namespace fewbit::ofdm {

// Covers [first, count) with tiles of SIZE, and the rest with ever smaller ones.
template <Index SIZE, class Work>
FEWBIT_INLINE inline void in_tiles(Index count, const Work& work, Index first = 0) {
    for (; first + SIZE <= count; first += SIZE) {
        work.template operator()<SIZE>(first);
    }
    if constexpr (SIZE > 1) {
        in_tiles<SIZE / 2>(count, work, first);
    }
}

// Rows of vectors, `step` apart.
struct Rows {
    Lanes* first = nullptr;
    Index step = 0;

    // NOLINTNEXTLINE(clang-analyzer-core.NullPointerArithm): only a `base` may be null.
    Lanes* operator[](Index row) const { return first + row * step; }
};

inline void copy_rows(Rows from, Index count, Index vectors, Rows to) {
    for (Index row = 0; row < count; ++row) {
        for (Index i = 0; i < vectors; ++i) {
            to[row][i] = opaque(from[row][i]); // which keeps a few vectors from a call of memmove
        }
    }
}

// Adds weight(i) times the squares of row i, for `count` rows that are as long as `sums`.
template <class Weight>
void add_squares(const Lanes* rows, Index count, Vectors& sums, const Weight& weight) {
    const Index vectors = sums.size();
    for (Index g = 0; g < vectors; ++g) {
        const auto term = [&](Index i) FEWBIT_INLINE {
            return rows[i * vectors + g] * weight(i) * rows[i * vectors + g];
        };
        std::array<Lanes, 2> halves{};
        for (Index i = 0; i + 1 < count; i += 2) {
            halves = {halves[0] + term(i), halves[1] + term(i + 1)};
        }
        sums[g] += halves[0] + halves[1] + (count % 2 == 0 ? Lanes{} : term(count - 1));
    }
}

// A matrix whose entries are taken one by one, so that any strides will do.
template <class Value> struct Entries {
    const Value* first;
    Index row_step, column_step;
    bool conjugate = false;

    [[nodiscard]] Entries transposed() const { return {first, column_step, row_step, conjugate}; }
    [[nodiscard]] Entries conjugated() const { return {first, row_step, column_step, !conjugate}; }
};

// Of a product [rows, inner] @ [inner, vectors].
struct Shape {
    Index rows, inner, vectors;
};

// out = a @ b, or with a base, base - a @ b. `out` may be the base.
void multiply(Shape shape, const Entries<Complex>& a, Rows b, Rows out, Rows base = {});
void multiply(Shape shape, const Entries<float>& a, Rows b, Rows out, Rows base = {});

// Rows that are to be correlated with others. Each is kept beside j times itself.
class Filters {
  public:
    Filters(Index count, Index vectors)
        : count_(count), vectors_(vectors), values_(2 * count * vectors) {}

    [[nodiscard]] Rows rows() const { return {const_cast<Lanes*>(values_.data()), 2 * vectors_}; }
    // Multiplies each of `rows()` by `weights` and `scale`. It must come before `apply`.
    void finish(const Lanes* weights, float scale);
    // out[i·row_step + j·column_step] = filter iᴴ · others[j].
    void apply(Rows others, Index count, Complex* out, Index row_step, Index column_step) const;

  private:
    Index count_, vectors_;
    Vectors values_;
};

// A complex matrix that is small enough for the cache. Its rows are padded with zeros.
class Dense {
  public:
    Dense(Index rows, Index columns)
        : rows_(rows), columns_(columns), vectors_(vectors_for(columns)), values_(rows * vectors_) {
    }
    Dense(Index rows, Index columns, const Entries<Complex>& from);

    [[nodiscard]] Index height() const { return rows_; }
    [[nodiscard]] Index width() const { return columns_; }
    [[nodiscard]] Index vectors() const { return vectors_; }
    [[nodiscard]] Rows rows() const { return {const_cast<Lanes*>(values_.data()), vectors_}; }
    Lanes* operator[](Index row) const { return rows()[row]; }
    [[nodiscard]] Complex& at(Index row, Index column) const {
        return complexes(rows()[row])[column];
    }
    [[nodiscard]] Entries<Complex> entries() const {
        return {complexes(values_.data()), vectors_ * PER_VECTOR, 1};
    }

    // Re(xᴴy), of this matrix's row and the same row of another.
    [[nodiscard]] float inner(Index row, const Dense& other) const {
        return real_inner(rows()[row], other[row], vectors_);
    }
    // Multiplies row i by factor(i), which is a number, or a vector that repeats along the row.
    template <class Factor> void scale_rows(const Factor& factor) {
        for (Index row = 0; row < rows_; ++row) {
            const auto own = factor(row);
            for (Index i = 0; i < vectors_; ++i) {
                values_[row * vectors_ + i] *= own;
            }
        }
    }
    // Becomes (I + itself)⁻¹. It must be positive semidefinite.
    void invert_with_identity();

  private:
    Index rows_, columns_, vectors_;
    Vectors values_;
};

// a [rows, b's height] @ b.
template <class Value = Complex>
Dense product(Index rows, const Entries<Value>& a, const Dense& b) {
    Dense found(rows, b.width());
    multiply({rows, b.height(), b.vectors()}, a, b.rows(), found.rows());
    return found;
}

// Of a Hermitian matrix, as rows and in no order.
Dense eigenvectors(Dense matrix);

} // namespace fewbit::ofdm
