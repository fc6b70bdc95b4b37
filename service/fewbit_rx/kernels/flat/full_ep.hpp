// Channel estimation behind any ADC. phy/full_ep.py says what it computes and why.
#pragma once

#include "core/lanes.hpp"

namespace fewbit {

// A real Gaussian vector that a matrix takes into bins. Each lane is a problem of its own, and each
// group is one vector of them.
class SitePropagation {
  public:
    static constexpr float FAR = 1e30F; // an open bound; infinity would not survive a subtraction
    struct Site {
        Lanes precision, natural;
    };
    struct Sample {
        Lanes upper, lower; // its bin
        Site site;
    };
    // Sums over the samples, for one scoring step on N0.
    struct Scores {
        Lanes sum{}, squares{};
    };

    SitePropagation(Index unknowns, Index samples, Index groups);

    void set_entry(Index unknown, Index sample, float entry) {
        by_sample_[sample * stride_ + unknown] = by_unknown_[unknown * length_ + sample] = entry;
    }
    // Opens every bin, and gives every unknown the prior of a unit-power complex value's axis.
    void clear();
    Sample* samples(Index group) { return &samples_[group * length_]; }
    Site& prior(Index unknown) { return priors_[unknown]; }

    // What follows is of the group whose posterior was set last.
    void set_posterior(Index group);
    void update_sites(Index group, float noise, Index iteration, Scores& scores);
    [[nodiscard]] Lanes mean(Index unknown) const { return mean_[unknown]; }
    [[nodiscard]] Lanes variance(Index unknown) const;
    // The mean and the variance without the unknown's own prior.
    [[nodiscard]] std::array<Lanes, 2> cavity(Index unknown) const;

  private:
    Lanes& root(Index row, Index column) { return root_[row * stride_ + column]; }
    void set_information(const Sample* samples);
    void invert_cholesky_factor();

    Index size_, count_, stride_, length_;
    Floats by_sample_, by_unknown_; // the matrix in both orders, padded with zeros
    Buffer<Lanes> root_, mean_;
    Buffer<Site> priors_;
    Buffer<Sample> samples_;
};

struct FullEp {
    struct Result {
        float* h;           // [B, N, unknowns]
        float* h_error_var; // [B]
        float* noise_var;   // [B]
    };

    Index blocks, antennas;
    Index unknowns, samples; // 2K and 2T
    const float* matrix;     // [unknowns, samples]
    const float* q_up;       // [B, N, samples]
    const float* q_low;
    bool learn_noise;

    void estimate(const float* noise_var, const Result& result) const;
};

} // namespace fewbit
