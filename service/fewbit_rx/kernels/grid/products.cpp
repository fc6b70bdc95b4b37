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

} // namespace

void Products::run() const {
    // Several vectors at once read whole cache lines.
    constexpr Index DEEP = 16 / LANES;
    const Index left_size = round_up(rows, SIDE) * inner;
    const Index right_size = round_up(columns, SIDE) * inner;
    Buffer<Pair> lefts(DEEP * left_size);
    Buffer<Pair> rights(DEEP * right_size);
    const auto place = [&](Index outer, Index k) {
        return (outer / SIDE * inner + k) * SIDE + outer % SIDE;
    };
    for (Index first = 0; first < subcarriers; first += DEEP * LANES) {
        const Index count = subcarriers - first;
        const Index deep = std::min(DEEP, round_up(count, LANES) / LANES);
        for (Index k = 0; k < inner; ++k) {
            for (Index row = 0; row < rows; ++row) {
                for (Index d = 0; d < deep; ++d) {
                    const Pair a =
                        Pair::read(left.at(row, k) + first + d * LANES, count - d * LANES);
                    lefts[d * left_size + place(row, k)] = conjugate ? a.conjugate() : a;
                }
            }
            for (Index column = 0; column < columns; ++column) {
                for (Index d = 0; d < deep; ++d) {
                    rights[d * right_size + place(column, k)] =
                        Pair::read(right.at(k, column) + first + d * LANES, count - d * LANES);
                }
            }
        }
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
                    const Tile sums = multiply(&lefts[d * left_size + row * inner],
                                               &rights[d * right_size + column * inner], inner);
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
