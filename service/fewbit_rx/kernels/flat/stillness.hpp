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
    struct Sums {
        Lanes noise, turn_power, error_power, harmonic, harmonic_power;
        Pair mean;
    };

    [[nodiscard]] float drift(const float* series, float variance) const;

    Index users_, depth_, times_, runs_;
    Buffer<Sums> sums_;
    Floats turns_, errors_; // [K, runs]
};

} // namespace fewbit
