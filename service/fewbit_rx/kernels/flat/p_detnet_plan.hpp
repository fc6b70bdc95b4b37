// P-DetNet's work on a block's channel, which all its symbol times then share.
#pragma once

#include "core/likelihood.hpp"
#include "flat/networks.hpp"

namespace fewbit {

// One user's coefficients in one layer, by their names in training's PDetNet.
struct UserStep {
    float gain, slope, reach, decay, feedback, edge, urge, caution, slack;
    float per_prior; // one over its prior
    float diagonal;  // of Λ
};

// What the network for any ADC adds to a UserStep. All are zero in the first layer.
struct ClippingStep {
    float momentum, stretch, temper;
};

struct Plan {
    FixedMultiplier h;
    std::vector<Multiplier> inverses; // M, of each stage
    Buffer<UserStep> steps;           // [layers, K]
    Floats betas;                     // [layers], for the cubic: the sharpest antenna's
    Floats trust;                     // [K, 2]: how far to compress LLRs overall, and their tails
    float step;
    Buffer<ClippingStep> clipping;  // like `steps`, or empty
    Buffer<RowFactors> row_factors; // [layers, N]; empty without thresholds
};

std::vector<Plan> make_plans(const PDetNet& net, const Channels& h, std::span<const Noise> noise,
                             const Thresholds& thresholds);

} // namespace fewbit
