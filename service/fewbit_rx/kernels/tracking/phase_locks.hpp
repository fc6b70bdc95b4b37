// Phase-locked loops that run side by side, each with its own idea of the phase noise and its own
// decisions. A lane is one loop, with a walk that all users share and one for each user.
#pragma once

#include "core/walk.hpp"
#include "tracking/rows.hpp"

namespace fewbit::tracking {

class PhaseLocks {
  public:
    // One user's symbol at one time, as a linear filter sees it at the phase `centre`.
    struct Symbol {
        Complex value;
        Complex sent; // where `depth` is 0
        float centre, noise_var, efficiency;
        Index depth;
    };

    explicit PhaseLocks(Index users);

    // Frequencies are in cycles a symbol, and the user `users` stands for all of them.
    void start(float frequency, float deviation, float own_deviation);
    void settle(Index user, float frequency, float deviation);
    // Takes one time's symbols [K]. `step` counts the times since the last choice.
    void advance(const Symbol* symbols, Index step);
    // Goes on with the loop that has predicted best.
    void choose();

    // Of the chosen loop: what it predicted for a step, and what it predicts for the next.
    [[nodiscard]] float predicted(Index user, Index step) const;
    [[nodiscard]] std::array<float, 3> level_and_frequency(Index user) const;

  private:
    static constexpr Index COMMONS = std::ssize(twin::phase_locks::COMMON_STEPS);
    static constexpr Index LOOPS = COMMONS * std::ssize(twin::phase_locks::OWN_STEPS);
    static constexpr Index VECTORS = LOOPS / LANES;
    static_assert(LOOPS % LANES == 0);

    Index users_, chosen_ = 0;
    Rows<Walk> walks_;
    Rows<Lanes> predicted_;
    Buffer<Sighting> seen_;
    std::array<Lanes, VECTORS> nats_{}, common_wander_{}, own_wander_{};
};

} // namespace fewbit::tracking
