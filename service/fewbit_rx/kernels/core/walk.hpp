// A level and its slope that wander, followed by Kalman's filter. The twin is phy/walk.py, which
// has the equations. Each lane is a walk of its own.
#pragma once

#include <span>

#include "core/functions.hpp"

namespace fewbit {

// The log-likelihood of a level near `centre`, to second order.
struct Sighting {
    Lanes centre, score, information;
};

// The variances that each step adds.
struct Wander {
    Lanes level, slope;
};

struct Walk {
    Lanes level, slope, level_var, cross, slope_var;

    // Gives the innovation over its variance.
    FEWBIT_INLINE Lanes observe(const Sighting& seen, Lanes& nats) {
        const Lanes miss = level - seen.centre;
        const Lanes surprise = seen.score - seen.information * miss;
        const Lanes kept = 1 / (1 + seen.information * level_var);
        const Lanes pull = surprise * kept;
        nats +=
            ((seen.score + surprise) * miss + surprise * pull * level_var + logarithm(kept)) / 2;
        level += level_var * pull;
        slope += cross * pull;
        slope_var = at_least(slope_var - cross * cross * seen.information * kept, 0);
        level_var *= kept;
        cross *= kept;
        return pull;
    }

    FEWBIT_INLINE void observe(const Sighting& seen) {
        Lanes unused{};
        observe(seen, unused);
    }

    FEWBIT_INLINE void advance(const Wander& by) {
        level += slope;
        level_var += 2 * cross + slope_var + by.level;
        cross += slope_var;
        slope_var += by.slope;
    }
};

// What all steps say of one, and what the others do.
struct Smoothed {
    Lanes level, slope, variance, held_out, held_out_var;
};

class Smoother {
  public:
    explicit Smoother(Index steps) : sightings(steps), found(steps), filtered_(steps) {}

    // Takes a walk forwards over the first `steps`. Gives their log-likelihood.
    Lanes filter(Walk& end, const Wander& wander, Index steps) {
        Walk walk = end;
        Lanes nats{};
        for (Index i = 0; i < steps; ++i) {
            filtered_[i].pull = walk.observe(sightings[i], nats);
            filtered_[i].walk = walk;
            walk.advance(wander);
        }
        end = walk;
        return nats;
    }

    // Backwards over the same, into `found`.
    void smooth(Index steps) {
        std::array<Lanes, 2> pull{};   // of the later steps, on the level and on the slope
        std::array<Lanes, 3> weight{}; // their information on the level, both, and the slope
        for (Index i = steps - 1; i >= 0; --i) {
            const Walk& at = filtered_[i].walk;
            const Sighting& seen = sightings[i];
            Smoothed& out = found[i];
            out.level = at.level + at.level_var * pull[0] + at.cross * pull[1];
            out.slope = at.slope + at.cross * pull[0] + at.slope_var * pull[1];
            const Lanes explained =
                at.level_var * (at.level_var * weight[0] + 2 * at.cross * weight[1]) +
                at.cross * at.cross * weight[2];
            out.variance = at_least(at.level_var - explained, 0);
            out.held_out_var = out.variance / at_least(1 - out.variance * seen.information,
                                                       twin::walk::LEAST_KEPT);
            out.held_out =
                out.level -
                out.held_out_var * (seen.score - seen.information * (out.level - seen.centre));
            const Lanes kept = 1 - at.level_var * seen.information;
            const Lanes gain = at.cross * seen.information;
            pull[0] = filtered_[i].pull + kept * pull[0] - gain * pull[1];
            const Lanes both = kept * weight[1] - gain * weight[2];
            weight[0] =
                kept * (seen.information + kept * weight[0] - gain * weight[1]) - gain * both;
            pull[1] += pull[0];
            weight[2] += 2 * both + weight[0];
            weight[1] = both + weight[0];
        }
    }

    Buffer<Sighting> sightings;
    Buffer<Smoothed> found;

  private:
    struct Filtered {
        Walk walk;
        Lanes pull;
    };
    Buffer<Filtered> filtered_;
};

} // namespace fewbit
