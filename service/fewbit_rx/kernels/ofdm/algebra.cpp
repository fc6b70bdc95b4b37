// A product is summed in tiles that fill the registers.
#include "ofdm/algebra.hpp"

namespace fewbit::ofdm {
namespace {

constexpr bool HAS_32_REGISTERS = LANES == 16;
constexpr Index TILE_VECTORS = HAS_32_REGISTERS ? 4 : 2;
constexpr Index TILE_ROWS = 4;

template <Index R, Index V> using Tile = std::array<std::array<Lanes, V>, R>;

template <Index R, Index V, class Visit> FEWBIT_INLINE inline void each_sum(const Visit& visit) {
    in_step<R>([&](Index r)
                   FEWBIT_INLINE { in_step<V>([&](Index v) FEWBIT_INLINE { visit(r, v); }); });
}

// A grid's columns are taken in turn, and its rows are more streams than a CPU follows by itself.
// So a product asks for the V vectors that lie one column after those that it uses.
template <Index V> FEWBIT_INLINE inline void prefetch(const Lanes* first) {
    in_step<(V + LINE_VECTORS - 1) / LINE_VECTORS>(
        [&](Index line) FEWBIT_INLINE { __builtin_prefetch(first + line * LINE_VECTORS); });
}

template <Index R, Index V, class Value>
FEWBIT_INLINE inline Tile<R, V> tile_product(Index inner, const Entries<Value>& a, Index row,
                                             const Lanes* b, Index b_step, Index vectors) {
    constexpr bool IS_REAL = std::is_same_v<Value, float>;
    // A small tile sums the terms of the imaginary parts apart, or each would wait for the last.
    constexpr bool IS_SMALL = !IS_REAL && R * V <= TILE_ROWS * TILE_VECTORS / 2;
    Tile<R, V> sums;
    Tile<R, V> imaginary;
    each_sum<R, V>([&](Index r, Index v) FEWBIT_INLINE { sums[r][v] = imaginary[r][v] = Lanes{}; });
    const Lanes signs = a.conjugate ? each_pair(0.0F, -0.0F) : each_pair(-0.0F, 0.0F);
    const auto turn = [&](Lanes values) FEWBIT_INLINE { return flipped(swapped(values), signs); };
    const Value* column = a.first + row * a.row_step;
    const Index row_step = a.row_step;
    const Index column_step = a.column_step;
    do {
        if constexpr (IS_REAL) {
            each_sum<R, V>([&](Index r, Index v)
                               FEWBIT_INLINE { sums[r][v] += column[r * row_step] * b[v]; });
        } else {
            prefetch<V>(b + vectors);
            std::array<Lanes, V> turned;
            in_step<V>([&](Index v) FEWBIT_INLINE { turned[v] = IS_SMALL ? b[v] : turn(b[v]); });
            each_sum<R, V>([&](Index r, Index v) FEWBIT_INLINE {
                sums[r][v] += column[r * row_step].real() * b[v];
                (IS_SMALL ? imaginary : sums)[r][v] += column[r * row_step].imag() * turned[v];
            });
        }
        column += column_step;
        b += b_step;
    } while (--inner > 0);
    if constexpr (IS_SMALL) {
        each_sum<R, V>([&](Index r, Index v)
                           FEWBIT_INLINE { sums[r][v] += turn(imaginary[r][v]); });
    }
    return sums;
}

template <class Value>
FEWBIT_INLINE inline void multiply_tiles(Shape shape, const Entries<Value> a, Rows b, Rows out,
                                         Rows base) {
    in_tiles<TILE_VECTORS>(shape.vectors, [&]<Index V>(Index first) FEWBIT_INLINE {
        // A narrow tile needs more rows, or each sum would wait for its last term.
        constexpr Index MOST_ROWS = V == TILE_VECTORS ? TILE_ROWS : 2 * TILE_ROWS;
        in_tiles<MOST_ROWS>(shape.rows, [&]<Index R>(Index row) FEWBIT_INLINE {
            auto sums =
                tile_product<R, V>(shape.inner, a, row, b.first + first, b.step, shape.vectors);
            if (base.first != nullptr) {
                each_sum<R, V>([&](Index r, Index v) FEWBIT_INLINE {
                    sums[r][v] = base[row + r][first + v] - sums[r][v];
                });
                in_step<R>([&](Index r) FEWBIT_INLINE {
                    prefetch<V>(base[row + r] + first + shape.vectors);
                });
            }
            in_step<R>([&](Index r) FEWBIT_INLINE {
                Lanes* const to = out[row + r] + first;
                in_step<V>([&](Index v) FEWBIT_INLINE { to[v] = sums[r][v]; });
                prefetch<V>(to + shape.vectors);
            });
        });
    });
}

// Each vector's sum of lanes, in order. Every halving costs two shuffles for each vector it leaves.
template <std::size_t N, Index WIDTH = LANES>
FEWBIT_INLINE inline auto lane_sums(const std::array<Lanes, N>& vectors) {
    if constexpr (WIDTH == 1) {
        return vectors;
    } else {
        std::array<Lanes, (N + 1) / 2> folded;
        in_step<(N + 1) / 2>([&](Index i) FEWBIT_INLINE {
            const Lanes first = vectors[2 * i];
            const Lanes second = vectors[(2 * i + 1) % N];
            folded[i] = alternate_lanes<0>(first, second) + alternate_lanes<1>(first, second);
        });
        return lane_sums<(N + 1) / 2, WIDTH / 2>(folded);
    }
}

} // namespace

void multiply(Shape shape, const Entries<Complex>& a, Rows b, Rows out, Rows base) {
    multiply_tiles(shape, a, b, out, base);
}

void multiply(Shape shape, const Entries<float>& a, Rows b, Rows out, Rows base) {
    multiply_tiles(shape, a, b, out, base);
}

// NOLINTNEXTLINE(readability-make-member-function-const): it writes through its tables
void Filters::finish(const Lanes* weights, float scale) {
    const Rows own = rows();
    for (Index i = 0; i < count_; ++i) {
        for (Index g = 0; g < vectors_; ++g) {
            own[i][g] *= weights[g] * scale;
            own[i][vectors_ + g] = times_j(own[i][g]);
        }
    }
}

// As real vectors, a filter's product with a row is the real part, and j times it gives the other.
void Filters::apply(Rows others, Index count, Complex* out, Index row_step,
                    Index column_step) const {
    const Index vectors = vectors_;
    in_tiles<TILE_VECTORS / 2>(count_, [&]<Index I>(Index row) FEWBIT_INLINE {
        const Lanes* filters = &values_[2 * row * vectors];
        in_tiles<TILE_ROWS>(count, [&]<Index J>(Index column) FEWBIT_INLINE {
            std::array<Lanes, 2 * I * J> sums;
            each_sum<J, 2 * I>([&](Index j, Index part)
                                   FEWBIT_INLINE { sums[2 * I * j + part] = Lanes{}; });
            Index g = 0;
            do {
                in_step<J>([&](Index j) FEWBIT_INLINE {
                    const Lanes other = opaque(others[column + j][g]); // so that it is loaded once
                    in_step<2 * I>([&](Index part) FEWBIT_INLINE {
                        sums[2 * I * j + part] += filters[part * vectors + g] * other;
                    });
                    prefetch<1>(others[column + j] + g + vectors);
                });
            } while (++g < vectors);
            const auto found = lane_sums(sums);
            each_sum<J, I>([&](Index j, Index i) FEWBIT_INLINE {
                std::memcpy(out + (row + i) * row_step + (column + j) * column_step,
                            complexes(found.data()) + I * j + i, sizeof(Complex));
            });
        });
    });
}

Dense::Dense(Index rows, Index columns, const Entries<Complex>& from) : Dense(rows, columns) {
    for (Index row = 0; row < rows; ++row) {
        Complex* to = &at(row, 0);
        for (Index column = 0; column < columns; ++column) {
            std::memcpy(to + column, from.first + row * from.row_step + column * from.column_step,
                        sizeof(Complex));
        }
    }
    if (from.conjugate) {
        scale_rows([](Index) { return each_pair(1, -1); });
    }
}

// Gauss-Jordan elimination in place. Positive definite matrices need no pivoting.
// NOLINTNEXTLINE(readability-make-member-function-const): it writes through its tables
void Dense::invert_with_identity() {
    const Rows own = rows();
    const Index vectors = vectors_;
    for (Index i = 0; i < rows_; ++i) {
        at(i, i) += 1;
    }
    Vectors turned(vectors);
    Vectors kept(vectors); // 0 in the pivot's column, which the inverse's takes the place of
    for (Index pivot = 0; pivot < rows_; ++pivot) {
        // No pivot is below the identity's, whatever the roundings say.
        const float scale = 1 / std::max(at(pivot, pivot).real(), 1.0F);
        std::fill_n(kept.data(), vectors, splat(1));
        complexes(kept.data())[pivot] = 0;
        at(pivot, pivot) = 1;
        for (Index i = 0; i < vectors; ++i) {
            own[pivot][i] *= scale;
            turned[i] = times_j(own[pivot][i]);
        }
        for (Index row = 0; row < rows_; ++row) {
            const Complex factor = complexes(own[row])[pivot];
            for (Index i = 0; i < vectors && row != pivot; ++i) {
                own[row][i] = own[row][i] * kept[i] - factor.real() * own[pivot][i] -
                              factor.imag() * turned[i];
            }
        }
    }
}

} // namespace fewbit::ofdm
