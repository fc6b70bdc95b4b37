// Products of a matrix with a tile: the matrix's entries are broadcast, the tile's are vectors.
#pragma once

#include <algorithm>
#include <cstring>

#include "core/lanes.hpp"
#include "core/matrices.hpp"

namespace fewbit {

constexpr Index GROUP = 4; // rows of a product that are summed together, in registers
using Sums = std::array<std::array<Lanes, 2>, GROUP>;

// Calls visit(r, u) for each of a group's sums.
template <Index U, class Visit> FEWBIT_INLINE inline void for_each_sum(const Visit& visit) {
#pragma GCC unroll 4
    for (Index r = 0; r < GROUP; ++r) {
#pragma GCC unroll 4
        for (Index u = 0; u < U; ++u) {
            visit(r, u);
        }
    }
}

// sums[r][u] += Σ a[r·row_step + i·inner_step]·b[i][first + u], over `inner` ≥ 1 values of i.
FEWBIT_INLINE inline void accumulate(Sums& sums, const float* a, Index row_step, Index inner_step,
                                     const Strip* b, Index first, Index inner) {
    const Strip* end = b + inner;
    do {
        for_each_sum<2>([&](Index r, Index u)
                            FEWBIT_INLINE { sums[r][u] += a[r * row_step] * (*b)[first + u]; });
        a += inner_step;
    } while (++b != end);
}

constexpr Index REAL = 0;
constexpr Index IMAG = 1;

// Complex rows of up to WIDEST vectors. A tile that is multiplied needs `sum` = real + imaginary.
template <class Row> class TileOf {
  public:
    using Vector = Row::value_type;

    explicit TileOf(Index rows) : rows_(round_up(rows, GROUP)), strips_(3 * rows_) {}
    [[nodiscard]] Row* operator[](Index part) { return &strips_[part * rows_]; }
    [[nodiscard]] const Row* operator[](Index part) const { return &strips_[part * rows_]; }
    [[nodiscard]] Row* sum() { return (*this)[2]; }
    [[nodiscard]] const Row* sum() const { return (*this)[2]; }
    [[nodiscard]] std::array<Row*, 3> parts() { return {(*this)[REAL], (*this)[IMAG], sum()}; }

    void set(Index row, Index u, Vector real, Vector imag) {
        (*this)[REAL][row][u] = real;
        (*this)[IMAG][row][u] = imag;
        sum()[row][u] = real + imag;
    }
    // These two leave `sum` alone.
    void clear() { std::memset(strips_.data(), 0, bytes()); }
    void copy(const TileOf& other) { std::memcpy(strips_.data(), other[REAL], bytes()); }

  private:
    [[nodiscard]] std::size_t bytes() const {
        return 2 * static_cast<std::size_t>(rows_) * sizeof(Row);
    }

    Index rows_;
    Buffer<Row> strips_;
};
using Tile = TileOf<Strip>;

// A matrix a + ib as the planes a, -(a + b) and b - a. With them, a product with the matrix or
// with its adjoint takes three real multiplications an entry instead of four.
class Multiplier {
  public:
    Multiplier(Index rows, Index columns)
        : rows_(rows), columns_(columns), stride_(round_up(rows, LANES)),
          plane_(round_up(columns, GROUP) * stride_), planes_(3 * plane_) {}

    [[nodiscard]] Index rows() const { return rows_; }
    [[nodiscard]] Index columns() const { return columns_; }

    void set(const Matrix& matrix) {
        for (Index column = 0; column < columns_; ++column) {
            for (Index row = 0; row < stride_; row += LANES) {
                const Lanes a = load(matrix.real(column) + row);
                const Lanes b = load(matrix.imag(column) + row);
                float* entry = &planes_[column * stride_ + row];
                store(entry, a);
                store(entry + plane_, -(a + b));
                store(entry + 2 * plane_, b - a);
            }
        }
    }

    // out = A·in, in whole groups of rows.
    template <Index U> void multiply(const Tile& in, Tile& out) const {
        product<U>(plane_, 2 * plane_, 1, stride_, rows_, columns_, in, out);
    }

    // out = Aᴴ·in, likewise.
    template <Index U> void multiply_adjoint(const Tile& in, Tile& out) const {
        product<U>(2 * plane_, plane_, stride_, 1, columns_, rows_, in, out);
    }

  private:
    template <Index U>
    [[gnu::noinline]] void product(Index for_real, Index for_imag, Index row_step, Index inner_step,
                                   Index rows, Index inner, const Tile& in, Tile& out) const {
        const float* a = planes_.data();
        Strip* out_real = out[REAL];
        Strip* out_imag = out[IMAG];
        const Strip* in_real = in[REAL];
        const Strip* in_imag = in[IMAG];
        const Strip* in_sum = in.sum();
        for (Index row = 0; row < rows; row += GROUP, a += GROUP * row_step) {
            for (Index pair = 0; pair < U; pair += 2) {
                Sums imag{};
                accumulate(imag, a, row_step, inner_step, in_sum, pair, inner);
                Sums real = imag;
                accumulate(real, a + for_real, row_step, inner_step, in_imag, pair, inner);
                for_each_sum<2>([&](Index r, Index u)
                                    FEWBIT_INLINE { out_real[row + r][pair + u] = real[r][u]; });
                accumulate(imag, a + for_imag, row_step, inner_step, in_real, pair, inner);
                for_each_sum<2>([&](Index r, Index u)
                                    FEWBIT_INLINE { out_imag[row + r][pair + u] = imag[r][u]; });
            }
        }
    }

    Index rows_, columns_, stride_, plane_;
    Floats planes_;
};

// Rows of complex [lanes, rows] become the lanes of a tile, and back. Further lanes are zero.
template <Index U> void read_lanes(const Complex* values, Index lanes, Index rows, Tile& tile) {
    tile.clear();
    for (Index lane = 0; lane < std::min(lanes, U * LANES); ++lane) {
        for (Index row = 0; row < rows; ++row) {
            tile[REAL][row][lane / LANES][lane % LANES] = values[lane * rows + row].real();
            tile[IMAG][row][lane / LANES][lane % LANES] = values[lane * rows + row].imag();
        }
    }
}

template <Index U> void write_lanes(const Tile& tile, Index lanes, Index rows, Complex* values) {
    for (Index lane = 0; lane < std::min(lanes, U * LANES); ++lane) {
        for (Index row = 0; row < rows; ++row) {
            values[lane * rows + row] = {tile[REAL][row][lane / LANES][lane % LANES],
                                         tile[IMAG][row][lane / LANES][lane % LANES]};
        }
    }
}

} // namespace fewbit
