// The posterior of square QAM symbols, given their values and a prior LLR on each bit.
#include "core/functions.hpp"
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

struct Moments {
    Lanes mean, variance;
};

// One axis. `priors` are the LLRs of its bits, sign first.
template <Index DEPTH>
Moments axis_posterior(Lanes value, Lanes per_noise, const std::array<Lanes, DEPTH>& priors) {
    constexpr Index COUNT = Index{1} << DEPTH;
    const float spacing = level_spacing(DEPTH);
    const auto position = [&](Index level) {
        return (static_cast<float>(level) - static_cast<float>(COUNT - 1) / 2) * spacing;
    };
    std::array<Lanes, COUNT> weights;
    for (Index level = 0; level < COUNT; ++level) {
        const Lanes distance = value - position(level);
        // The standard's label is the complement of the level's Gray code.
        const Index label = ~(level ^ (level >> 1));
        weights[level] = -distance * distance * per_noise;
        for (Index bit = 0; bit < DEPTH; ++bit) {
            const bool is_one = ((label >> (DEPTH - 1 - bit)) & 1) != 0;
            weights[level] -= at_least(is_one ? priors[bit] : -priors[bit], 0);
        }
    }
    Lanes highest = weights[0];
    for (const Lanes& weight : weights) {
        highest = greatest(highest, weight);
    }
    for (Lanes& weight : weights) {
        weight = at_least(weight - highest, -80);
    }
    exponentiate(weights);
    Lanes total{};
    Lanes mean{};
    for (Index level = 0; level < COUNT; ++level) {
        total += weights[level];
        mean += weights[level] * position(level);
    }
    const Lanes share = 1 / total;
    mean *= share;
    Lanes variance{};
    for (Index level = 0; level < COUNT; ++level) {
        variance += weights[level] * (mean - position(level)) * (mean - position(level));
    }
    return {mean, variance * share};
}

template <Index DEPTH> void denoise_all(const BitDenoiser& job) {
    for (Index first = 0; first < job.count; first += LANES) {
        const Index left = std::min(LANES, job.count - first);
        std::array<float, 2 * DEPTH * LANES> rows{};
        std::copy_n(job.priors + 2 * DEPTH * first, 2 * DEPTH * left, rows.begin());
        std::array<std::array<Lanes, DEPTH>, 2> priors;
        for (Index bit = 0; bit < 2 * DEPTH; ++bit) {
            for (Index lane = 0; lane < LANES; ++lane) {
                priors[bit % 2][bit / 2][lane] = rows[2 * DEPTH * lane + bit];
            }
        }
        const Pair value = Pair::read(job.values + first, left);
        const Lanes per_noise = 1 / at_least(load_first(job.noise_var + first, left), 1e-12F);
        const Moments real = axis_posterior<DEPTH>(value.re, per_noise, priors[0]);
        const Moments imag = axis_posterior<DEPTH>(value.im, per_noise, priors[1]);
        Pair{real.mean, imag.mean}.write(job.mean + first, left);
        store_first(job.variance + first, left, real.variance + imag.variance);
    }
}

} // namespace

void BitDenoiser::run() const {
    constexpr std::array BY_DEPTH{denoise_all<1>, denoise_all<2>, denoise_all<3>, denoise_all<4>};
    BY_DEPTH[static_cast<std::size_t>(depth - 1)](*this);
}

} // namespace fewbit
