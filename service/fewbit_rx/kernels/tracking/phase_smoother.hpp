// Phases that are followed under several settings at once. The first setting holds still, and the
// others have a slope and a random walk each. A lane is one phase under one setting.
#pragma once

#include "core/walk.hpp"
#include "tracking/rows.hpp"

namespace fewbit::tracking {

class PhaseSmoother {
  public:
    PhaseSmoother(Index phases, std::span<const float> steps_deg, Index times);

    // Takes the sightings of these times into `level`, `held_out` and `variance`. The slopes lie
    // around `frequency`, in cycles a symbol.
    void smooth(Index first, Index stop, float frequency);
    [[nodiscard]] float wander() const;
    [[nodiscard]] float chance_of_change() const { return 1 - chances_[0]; }

    Rows<float> centre, score, information; // by phase and time, as are the rest
    Rows<float> level, held_out, variance;

  private:
    void weigh(const Floats& nats);
    void mix(Index phase, Index first, Index stop);

    Index phases_, settings_, vectors_;
    Floats chances_;
    Buffer<Lanes> moves_, wander_;
    std::vector<Smoother> smoothers_;
};

} // namespace fewbit::tracking
