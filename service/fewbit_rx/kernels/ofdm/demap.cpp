// Exact LLRs of Gray-labelled square QAM, with large ones drawn in.
#include "core/functions.hpp"
#include "core/levels.hpp"
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

using Bits = std::array<Lanes, 2 * MOST_DEPTH>;

// In the order of a symbol's bits: the axes take turns, signs first.
Bits likelihood_ratios(const Pair& value, Lanes per_noise, Index depth) {
    const LevelWeights levels(value, per_noise, depth);
    std::array<Bits, 2> sums{};
    levels.visit([&](Index axis, Index level, Lanes, Lanes weight) FEWBIT_INLINE {
        // The standard's label is the complement of the level's Gray code.
        const Index label = ~(level ^ (level >> 1));
        for (Index bit = 0; bit < depth; ++bit) {
            sums[(label >> (depth - 1 - bit)) & 1][2 * bit + axis] += weight;
        }
    });
    for (Index bit = 0; bit < 2 * depth; ++bit) {
        sums[0][bit] /= sums[1][bit];
    }
    return sums[0];
}

} // namespace

// Each step is a loop over the bits, whose short bodies a CPU can overlap.
void Demapper::run() const {
    for (Index first = 0; first < count; first += LANES) {
        const Index left = std::min(LANES, count - first);
        const Lanes per_noise = 1 / at_least(load_first(noise_var + first, left), 1e-12F);
        Bits bits = likelihood_ratios(Pair::read(values + first, left), per_noise, depth);
        for (Index bit = 0; bit < 2 * depth; ++bit) {
            bits[bit] = logarithm(bits[bit]);
        }
        for (Index bit = 0; bit < 2 * depth; ++bit) {
            bits[bit] /= square_root(1 + magnitude(bits[bit]) * (1 / tail));
        }
        for (Index lane = 0; lane < left; ++lane) {
            for (Index bit = 0; bit < width; ++bit) {
                llr[(first + lane) * width + bit] = bit < 2 * depth ? bits[bit][lane] : 0;
            }
        }
    }
}

} // namespace fewbit
