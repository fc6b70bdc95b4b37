// A vector of subcarriers at a time: both factors are gathered into the cache, then multiplied.
#include <algorithm>

#include "grid/steps.hpp"

namespace fewbit {
namespace {

constexpr Index SIDE = 2; // of a tile of sums; with its factors it fills 16 registers
using Tile = std::array<std::array<Pair, SIDE>, SIDE>;

// Each of the two holds `inner` groups of SIDE.
FEWBIT_INLINE inline Tile multiply(const Pair* left, const Pair* right, Index inner) {
    Tile sums{};
    for (Index k = 0; k < inner; ++k, left += SIDE, right += SIDE) {
        in_step<SIDE * SIDE>(
            [&](Index i) FEWBIT_INLINE {
                Pair& sum = sums[i / SIDE][i % SIDE];
                sum.re += left[i / SIDE].re * right[i % SIDE].re;
                sum.im += left[i / SIDE].re * right[i % SIDE].im;
            },
            [&](Index i) FEWBIT_INLINE {
                Pair& sum = sums[i / SIDE][i % SIDE];
                sum.re -= left[i / SIDE].im * right[i % SIDE].im;
                sum.im += left[i / SIDE].im * right[i % SIDE].re;
            });
    }
    return sums;
}

// Vectors taken at once, so that whole cache lines are read.
constexpr Index DEEP = 16 / LANES;

// One factor's DEEP vectors of subcarriers, each in the order that `multiply` reads.
struct Gathered {
    Gathered(Index outer, Index inner)
        : outer(outer), inner(inner), size(round_up(outer, SIDE) * inner), pairs(DEEP * size) {}

    // `entry(index, k)` points at the first of `count` subcarriers.
    template <class Entry> void fill(Index count, bool conjugate, const Entry& entry) {
        const Index deep = std::min(DEEP, round_up(count, LANES) / LANES);
        for (Index k = 0; k < inner; ++k) {
            for (Index index = 0; index < outer; ++index) {
                const Index place = (index / SIDE * inner + k) * SIDE + index % SIDE;
                for (Index d = 0; d < deep; ++d) {
                    const Pair a = Pair::read(entry(index, k) + d * LANES, count - d * LANES);
                    pairs[d * size + place] = conjugate ? a.conjugate() : a;
                }
            }
        }
    }

    const Pair* from(Index index, Index d) { return &pairs[d * size + index * inner]; }

    Index outer;
    Index inner;
    Index size;
    Buffer<Pair> pairs;
};

} // namespace

void Products::run() const {
    Gathered lefts(rows, inner);
    Gathered rights(columns, inner);
    for (Index first = 0; first < subcarriers; first += DEEP * LANES) {
        const Index count = subcarriers - first;
        const Index deep = std::min(DEEP, round_up(count, LANES) / LANES);
        lefts.fill(count, conjugate, [&](Index row, Index k) { return left.at(row, k) + first; });
        rights.fill(count, false,
                    [&](Index column, Index k) { return right.at(k, column) + first; });
        const auto finish = [&](Index row, Index column, Index d, const Pair& sum) FEWBIT_INLINE {
            const Index from = first + d * LANES;
            const Pair result =
                base.values == nullptr
                    ? sum
                    : Pair::read(base.at(row, column) + from, subcarriers - from) - sum;
            result.write(out + (row * columns + column) * subcarriers + from, subcarriers - from);
        };
        for (Index row = 0; row < rows; row += SIDE) {
            for (Index column = 0; column < columns; column += SIDE) {
                for (Index d = 0; d < deep; ++d) {
                    const Tile sums = multiply(lefts.from(row, d), rights.from(column, d), inner);
                    in_step<SIDE * SIDE>([&](Index i) FEWBIT_INLINE {
                        if (row + i / SIDE < rows && column + i % SIDE < columns) {
                            finish(row + i / SIDE, column + i % SIDE, d, sums[i / SIDE][i % SIDE]);
                        }
                    });
                }
            }
        }
    }
}

} // namespace fewbit
