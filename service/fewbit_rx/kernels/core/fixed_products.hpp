// Products with a tall matrix and its adjoint, in fixed point. Scales follow from the worst case,
// so no result overflows, and the rounding is under a hundredth of the noise in the samples' fit.
#pragma once

#include "core/fixed_point.hpp"
#include "core/products.hpp"

namespace fewbit {

using ShortTile = TileOf<ShortStrip>;

// `Multiplier`'s three planes, twice: at one scale for A, and at one for each column for Aᴴ.
class FixedMultiplier {
  public:
    // Rows that one adjoint product sums. Their tile stays in the first-level cache.
    static constexpr Index CHUNK = 32;
    // The largest real or imaginary part that the adjoint takes.
    static constexpr float ADJOINT_RANGE = 16380;

    FixedMultiplier(Index rows, Index columns)
        : rows_(rows), columns_(columns), stride_(round_up(rows, LANES)),
          plane_(round_up(columns, GROUP) * stride_), planes_(6 * plane_) {}

    [[nodiscard]] Index rows() const { return rows_; }
    [[nodiscard]] Index columns() const { return columns_; }
    // No part of A·v exceeds reach·‖v‖. An input of v·INPUT_SCALE·reach·R gives A·v·R.
    [[nodiscard]] float reach() const { return reach_; }
    static constexpr float INPUT_SCALE = 0.7071F;
    // What one unit of the adjoint's output is worth, in this column.
    [[nodiscard]] float unit(Index column) const { return units_[column]; }

    void set(const Matrix& matrix);

    // Rows `first` to `first + count` of A·in, in whole groups, on V vectors of Shorts. Each goes
    // to finish(part, row - first, v, value).
    template <Index V, class Finish>
    FEWBIT_INLINE void apply(Index first, Index count, const ShortTile& in,
                             const Finish& finish) const {
        product<V>(&planes_[first], plane_, 2 * plane_, 1, stride_, count, columns_, in, finish);
    }

    // Bᴴ·in, where B is rows `first` to `first + count` of A: at most a chunk, from its start.
    template <Index V, class Finish>
    FEWBIT_INLINE void apply_adjoint(Index first, Index count, const ShortTile& in,
                                     const Finish& finish) const {
        product<V>(&planes_[3 * plane_ + first], 2 * plane_, plane_, stride_, 1, columns_, count,
                   in, finish);
    }

  private:
    template <Index V> using ShortSums = std::array<std::array<Shorts, V>, GROUP>;

    template <Index V>
    FEWBIT_INLINE static void accumulate(ShortSums<V>& sums, const std::int32_t* a, Index row_step,
                                         Index inner_step, const ShortStrip* b, Index inner) {
        const ShortStrip* end = b + inner;
        do {
            for_each_sum<V>([&](Index r, Index v) FEWBIT_INLINE {
                const auto entry = std::bit_cast<Shorts>(a[r * row_step] + Integers{});
                sums[r][v] = wrapping_sum(sums[r][v], times(entry, (*b)[v]));
            });
            a += inner_step;
        } while (++b != end);
    }

    template <Index V, class Finish>
    FEWBIT_INLINE static void product(const std::int32_t* a, Index for_real, Index for_imag,
                                      Index row_step, Index inner_step, Index rows, Index inner,
                                      const ShortTile& in, const Finish& finish) {
        const ShortStrip* in_real = in[REAL];
        const ShortStrip* in_imag = in[IMAG];
        const ShortStrip* in_sum = in.sum();
        for (Index row = 0; row < rows; row += GROUP, a += GROUP * row_step) {
            ShortSums<V> imag{};
            accumulate<V>(imag, a, row_step, inner_step, in_sum, inner);
            ShortSums<V> real = imag;
            accumulate<V>(real, a + for_real, row_step, inner_step, in_imag, inner);
            for_each_sum<V>([&](Index r, Index v)
                                FEWBIT_INLINE { finish(REAL, row + r, v, real[r][v]); });
            accumulate<V>(imag, a + for_imag, row_step, inner_step, in_real, inner);
            for_each_sum<V>([&](Index r, Index v)
                                FEWBIT_INLINE { finish(IMAG, row + r, v, imag[r][v]); });
        }
    }

    void set_planes(const Matrix& matrix, Index column, float scale, Index first);

    Index rows_, columns_, stride_, plane_;
    Buffer<std::int32_t> planes_; // each entry twice, so that a plain load broadcasts it
    float reach_ = 0;
    std::array<float, MAX_USERS> units_{};
};

} // namespace fewbit
