// Whether a block's detected symbols hold still. phy/statistics/stillness.py says how, and why.
#pragma once

#include "core/pairs.hpp"
#include "flat/outputs.hpp"

namespace fewbit {

class Stillness {
  public:
    Stillness(Index users, Index depth, Index times);

    // Takes `count` times of one block, from time `first` on. Time 0 starts a new block.
    void add(SoftRows& rows, Index first, Index count);
    // figures [1 + K] gets the doubt, and each user's SINR.
    void conclude(float* figures) const;

  private:
    // Over the times, still in lanes.
    struct Harmonic {
        Lanes sum, squares;

        void add(const Pair& value) {
            const Pair twice = value * value;
            const Lanes harmonic = twice.im * twice.im - twice.re * twice.re;
            sum += harmonic;
            squares += harmonic * harmonic;
        }
    };
    struct Sums {
        Lanes noise, turn_power, error_power;
        Lanes power, linear_power; // of the posteriors, and of the linear estimates
        Lanes product;             // of the two
        Harmonic harmonic, linear_harmonic;
        Pair mean;

        [[nodiscard]] float linear_gain() const {
            return sum_of(product) / (sum_of(power) + twin::arrays::TINY);
        }
    };

    [[nodiscard]] float drift(const float* series, float variance) const;
    // The largest of the harmonics' statistics, at this mean noise.
    [[nodiscard]] float harmonic_doubt(float noise, bool is_linear) const;

    Index users_, depth_, times_, runs_;
    Buffer<Sums> sums_;
    Floats turns_, errors_; // [K, runs]
};

} // namespace fewbit
