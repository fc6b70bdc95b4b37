// Exact LLRs of Gray-labelled square QAM, with large ones drawn in.
#include "core/functions.hpp"
#include "grid/steps.hpp"
#include "loop/propagation.hpp"

namespace fewbit {
namespace {

using Bits = std::array<Lanes, MOST_DEPTH>;

// Of one axis, sign first.
Bits axis_llr(Lanes value, Lanes per_noise, Index depth) {
    const float spacing = level_spacing(depth);
    const Index levels = Index{1} << depth;
    const float outer = static_cast<float>(levels - 1) / 2;
    const Lanes nearest = within(((value / spacing - 0.5F + ROUNDER) - ROUNDER) + 0.5F, outer);
    const Lanes least_miss = value - nearest * spacing;
    std::array<Bits, 2> sums{};
    for (Index i = 0; i < levels; ++i) {
        const Lanes away = (static_cast<float>(i) - outer - nearest) * spacing;
        const Lanes weight = exponential(within(away * (2 * least_miss - away) * per_noise, 80));
        // The standard's label is the complement of the level's Gray code.
        const Index label = ~(i ^ (i >> 1));
        for (Index bit = 0; bit < depth; ++bit) {
            sums[(label >> (depth - 1 - bit)) & 1][bit] += weight;
        }
    }
    Bits llr{};
    for (Index bit = 0; bit < depth; ++bit) {
        llr[bit] = logarithm(sums[0][bit] / sums[1][bit]);
    }
    return llr;
}

} // namespace

void Demapper::run() const {
    for (Index first = 0; first < count; first += LANES) {
        const Index left = std::min(LANES, count - first);
        const Pair value = Pair::read(values + first, left);
        const Lanes per_noise = 1 / at_least(load_first(noise_var + first, left), 1e-12F);
        const std::array axes{axis_llr(value.re, per_noise, depth),
                              axis_llr(value.im, per_noise, depth)};
        for (Index bit = 0; bit < width; ++bit) {
            const Lanes exact = bit < 2 * depth ? axes[bit % 2][bit / 2] : Lanes{};
            const Lanes drawn = exact / square_root(1 + magnitude(exact) / tail);
            for (Index lane = 0; lane < left; ++lane) {
                llr[(first + lane) * width + bit] = drawn[lane];
            }
        }
    }
}

} // namespace fewbit
