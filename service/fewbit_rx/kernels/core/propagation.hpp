// Expectation propagation in K dimensions. Each lane is a problem of its own.
#pragma once

#include "core/pairs.hpp"

namespace fewbit {

constexpr Index MOST_DEPTH = 4; // bits an axis
using twin::equalize::LEAST_VARIANCE, twin::equalize::LEAST_GAIN;

// Where the results go: see `Equalized` in phy/equalize.py.
struct Equalized {
    Complex* values;
    float* noise_var;
    Complex* mean;
    float* variance;
};

class Propagation {
  public:
    struct User {
        Pair matched, phasor, prior_mean;
        Lanes prior_var;     // a symbol with 0 is known
        Index depth;         // 0 for a Gaussian, which keeps its prior
        float noise_scale;   // on the equalised noise, where it is more than the Gram matrix says
        bool learns = true;  // whether the others cancel it with more than its prior
        float own_noise = 0; // that its transmitter adds, which reaches the others too
        Pair value, mean;    // these four are the results
        Lanes noise_var, variance;

        // Its first `count` lanes, from `place` on.
        void write(const Equalized& to, Index place, Index count) const {
            value.write(to.values + place, count);
            mean.write(to.mean + place, count);
            store_first(to.noise_var + place, count, noise_var);
            store_first(to.variance + place, count, variance);
        }
    };

    Propagation(Index users, float damping)
        : users_(users), damping_(damping), gram_(users * users), factor_(users * users),
          state_(users), sites_(users) {}

    // Only the lower triangle is read.
    Pair& gram(Index row, Index column) { return gram_[row * users_ + column]; }
    User& user(Index index) { return state_[index]; }

    void run(Index iterations);

    // A user's Gaussian prior, and what the equations make of it.
    struct Site {
        Pair mean, joint;
        Lanes variance, per_power, precision, marginal;
    };

  private:
    void find_extrinsics();
    void update_site(const User& user, Site& site) const;

    Index users_;
    float damping_;
    Buffer<Pair> gram_, factor_;
    Buffer<User> state_;
    Buffer<Site> sites_;
};

} // namespace fewbit
