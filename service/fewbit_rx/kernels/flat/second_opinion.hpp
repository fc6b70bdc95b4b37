// Detection by EP with a site for every sample, on the vectors that P-DetNet is unsure of.
// phy/second_opinion.py says what it computes and why. Each lane is one such vector.
#pragma once

#include "core/codes.hpp"
#include "flat/full_ep.hpp"
#include "flat/outputs.hpp"

namespace fewbit {

class SecondOpinion {
  public:
    SecondOpinion(Index antennas, Index users, int bits);

    // The first `count` times of `words` and `rows`, on the channel h [N, K].
    void revise(const Complex* h, float noise_var, float step, const Words& words, Index count,
                SoftRows& rows);

  private:
    void read_bins(const Words& words, std::span<const Index> times, float step);
    void update_symbols(Index depth);
    void write(std::span<const Index> times, SoftRows& rows);

    Index antennas_, users_;
    int bits_;
    SitePropagation sites_;
};

} // namespace fewbit
