// How likely each level of square QAM is, on both axes of a symbol in Gaussian noise.
#pragma once

#include "core/functions.hpp"
#include "core/pairs.hpp"

namespace fewbit {

// In units of the spacing, in which the levels are odd multiples of a half.
class LevelWeights {
  public:
    FEWBIT_INLINE LevelWeights(const Pair& value, Lanes per_noise, Index depth)
        : count_(Index{1} << depth), outer_(static_cast<float>(count_ - 1) / 2) {
        const float spacing = level_spacing(depth);
        const std::array axes{value.re * (1 / spacing), value.im * (1 / spacing)};
        sharpness_ = per_noise * (spacing * spacing);
        in_step<2>([&](Index i) FEWBIT_INLINE {
            nearest_[i] = within(((axes[i] - 0.5F + ROUNDER) - ROUNDER) + 0.5F, outer_);
            miss_[i] = axes[i] - nearest_[i];
        });
    }

    [[nodiscard]] Pair nearest() const { return {nearest_[0], nearest_[1]}; }

    // Calls `use(axis, level, its distance from the nearest, its weight beside the nearest's)`.
    template <class Use> FEWBIT_INLINE void visit(const Use& use) const {
#pragma GCC unroll 8
        for (Index level = 0; level < count_; level += 2) {
            std::array<Lanes, 4> away;
            std::array<Lanes, 4> weight;
            in_step<4>([&](Index i) FEWBIT_INLINE {
                away[i] = static_cast<float>(level + (i >> 1)) - outer_ - nearest_[i % 2];
                weight[i] = within(away[i] * (2 * miss_[i % 2] - away[i]) * sharpness_, 80);
            });
            exponentiate(weight);
            in_step<4>([&](Index i)
                           FEWBIT_INLINE { use(i % 2, level + i / 2, away[i], weight[i]); });
        }
    }

  private:
    Index count_;
    float outer_;
    Lanes sharpness_{};
    std::array<Lanes, 2> nearest_{}, miss_{};
};

} // namespace fewbit
