// Both factors are read where they lie, with I and Q side by side, in runs that a CPU prefetches.
#include <algorithm>

#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

constexpr Index SIDE = 2;   // of a tile of sums; with its factors it fills 16 registers
constexpr Index TERMS = 4;  // summed at once: each is a stream of memory for each row and column
constexpr Index RUN = 1024; // floats of each stream, before the next tile's turn

constexpr int swapped(int lane) { return lane ^ 1; }
constexpr int alternating(int lane) { return lane + lane % 2 * FEWBIT_LANES; }

Lanes each_pair(float real, float imag) { return shuffled<alternating>(splat(real), splat(imag)); }

const float* floats(const Complex* values) { return reinterpret_cast<const float*>(values); }

// SIDE rows times SIDE columns, over some of the terms, added to `start`.
struct Tile {
    std::array<const float*, SIDE> left, right;
    Index left_step, right_step, terms;
    std::array<const float*, SIDE * SIDE> start; // null for zeros
    std::array<float*, SIDE * SIDE> out;
    Lanes straight_signs, crossed_signs;

    // For `count` floats, which is at most a vector.
    FEWBIT_INLINE void multiply(Index first, Index count) const {
        std::array<Lanes, SIDE * SIDE> alike{};  // re·re and im·im
        std::array<Lanes, SIDE * SIDE> unlike{}; // re·im and im·re
        for (Index k = 0; k < terms; ++k) {
            std::array<Lanes, SIDE> a;
            std::array<Lanes, SIDE> b;
            in_step<SIDE>([&](Index i) FEWBIT_INLINE {
                a[i] = load_first(left[i] + k * left_step + first, count);
                b[i] = load_first(right[i] + k * right_step + first, count);
            });
            in_step<SIDE * SIDE>([&](Index i) FEWBIT_INLINE {
                alike[i] += a[i / SIDE] * b[i % SIDE];
                unlike[i] += a[i / SIDE] * shuffled<swapped>(b[i % SIDE], Lanes{});
            });
        }
        std::array<Lanes, SIDE * SIDE> sums;
        in_step<SIDE * SIDE>(
            [&](Index i) FEWBIT_INLINE {
                const Lanes crossed = shuffled<alternating>(unlike[i], alike[i]);
                sums[i] = (start[0] == nullptr ? Lanes{} : load_first(start[i] + first, count)) +
                          straight_signs * shuffled<alternating>(alike[i], unlike[i]) +
                          crossed_signs * shuffled<swapped>(crossed, Lanes{});
            },
            [&](Index i) FEWBIT_INLINE { store_first(out[i] + first, count, sums[i]); });
    }

    [[gnu::noinline]] void run(Index first, Index end) const {
        const Tile own = *this; // which no store can alias
        for (; first + LANES <= end; first += LANES) {
            own.multiply(first, LANES);
        }
        if (first < end) {
            multiply(first, end - first);
        }
    }
};

// A tile that reaches over the edge does the last row or column twice.
Tile tile_at(const Products& job, Index row, Index column, Index term) {
    const float sign = job.base.values == nullptr ? 1 : -1;
    const float flip = job.conjugate ? -sign : sign;
    Tile tile{
        {}, {}, 2 * job.left.column_step, 2 * job.right.row_step, std::min(TERMS, job.inner - term),
        {}, {}, each_pair(sign, flip),    each_pair(-flip, sign)};
    for (Index i = 0; i < SIDE * SIDE; ++i) {
        const Index r = std::min(row + i / SIDE, job.rows - 1);
        const Index c = std::min(column + i % SIDE, job.columns - 1);
        tile.left[i / SIDE] = floats(job.left.at(r, term));
        tile.right[i % SIDE] = floats(job.right.at(term, c));
        tile.out[i] = reinterpret_cast<float*>(job.out + (r * job.columns + c) * job.subcarriers);
        tile.start[i] = term > 0 ? tile.out[i] : floats(job.base.at(r, c));
    }
    return tile;
}

} // namespace

void Products::run() const {
    for (Index first = 0; first < 2 * subcarriers; first += RUN) {
        const Index end = std::min(first + RUN, 2 * subcarriers);
        for (Index term = 0; term < inner; term += TERMS) {
            for (Index row = 0; row < rows; row += SIDE) {
                for (Index column = 0; column < columns; column += SIDE) {
                    tile_at(*this, row, column, term).run(first, end);
                }
            }
        }
    }
}

} // namespace fewbit
