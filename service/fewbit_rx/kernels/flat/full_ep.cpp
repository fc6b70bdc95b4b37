// The twin of phy/full_ep.py. Antennas are the lanes, and each has a covariance of its own.
#include "flat/full_ep.hpp"

#include <algorithm>
#include <cmath>

#include "core/dequantize.hpp"

namespace fewbit {
namespace {

using twin::full_ep::ITERATIONS, twin::full_ep::NOISE_ITERATIONS, twin::full_ep::DAMPING,
    twin::full_ep::LEAST_SHARE, twin::full_ep::NOISE_RANGE, twin::full_ep::LONGEST_NOISE_STEP;

constexpr Index RUN = 8; // sums that are kept in registers together
using Run = std::array<Lanes, RUN>;

// Moves one site, and returns twice its log-likelihood's slope in the noise's variance.
Lanes match_moments(SitePropagation::Sample& sample, Lanes predicted, Lanes marginal, float noise,
                    float damping) {
    const Lanes per_kept = 1 / at_least(1 - sample.site.precision * marginal, LEAST_SHARE);
    const Lanes cavity_var = marginal * per_kept;
    const Lanes cavity = (predicted - marginal * sample.site.natural) * per_kept;
    const Lanes per_total = 1 / (cavity_var + noise);
    const Lanes per_deviation = square_root(per_total);
    const Moments moments = Adc::between<1>({(sample.upper - cavity) * per_deviation},
                                            {(sample.lower - cavity) * per_deviation})[0];
    const Lanes slope = moments.first * per_deviation;
    const Lanes curvature = moments.curvature() * per_total;
    const Lanes site = curvature / at_least(1 - cavity_var * curvature, LEAST_SHARE);
    sample.site.precision += damping * (site - sample.site.precision);
    sample.site.natural +=
        damping * (slope + site * (cavity + cavity_var * slope) - sample.site.natural);
    return slope * slope - curvature;
}

float rescore(float noise_var, const SitePropagation::Scores& scores) {
    const float unit = noise_var / 4;
    const float move = unit * sum_of(scores.sum) / (unit * unit * sum_of(scores.squares) + 1);
    const float factor = std::exp(std::clamp(move, -LONGEST_NOISE_STEP, LONGEST_NOISE_STEP));
    return std::clamp(noise_var * factor, NOISE_RANGE[0], NOISE_RANGE[1]);
}

// Padding keeps bins that are open at both ends, which say nothing.
void read_bounds(const FullEp& problem, Index block, SitePropagation& sites) {
    sites.clear();
    for (Index antenna = 0; antenna < problem.antennas; ++antenna) {
        const Index row = (block * problem.antennas + antenna) * problem.samples;
        SitePropagation::Sample* samples = sites.samples(antenna / LANES);
        for (Index t = 0; t < problem.samples; ++t) {
            samples[t].upper[antenna % LANES] =
                std::min(problem.q_up[row + t], SitePropagation::FAR);
            samples[t].lower[antenna % LANES] =
                std::max(problem.q_low[row + t], -SitePropagation::FAR);
        }
    }
}

} // namespace

SitePropagation::SitePropagation(Index unknowns, Index samples, Index groups)
    : size_(unknowns), count_(samples), stride_(round_up(size_, RUN)),
      length_(round_up(samples, RUN)), by_sample_(length_ * stride_), by_unknown_(size_ * length_),
      root_(size_ * stride_), mean_(size_), priors_(size_), samples_(groups * length_) {}

void SitePropagation::clear() {
    std::fill_n(samples_.data(), samples_.size(), Sample{splat(FAR), splat(-FAR), {}});
    std::fill_n(priors_.data(), size_, Site{splat(twin::full_ep::PRIOR_PRECISION), {}});
}

// Leaves the mean, and in `root_` the lower triangle W of the covariance WᵀW.
void SitePropagation::set_posterior(Index group) {
    const Sample* samples = this->samples(group);
    set_information(samples);
    invert_cholesky_factor();
    for (Index i = 0; i < size_; ++i) {
        Lanes sum = priors_[i].natural;
        for (Index t = 0; t < count_; ++t) {
            sum += samples[t].site.natural * by_unknown_[i * length_ + t];
        }
        mean_[i] = sum;
    }
    for (Index i = size_ - 1; i >= 0; --i) { // W·mean, in place
        Lanes sum{};
        for (Index j = 0; j <= i; ++j) {
            sum += root(i, j) * mean_[j];
        }
        mean_[i] = sum;
    }
    for (Index j = 0; j < size_; ++j) { // Wᵀ·mean, in place
        Lanes sum{};
        for (Index i = j; i < size_; ++i) {
            sum += root(i, j) * mean_[i];
        }
        mean_[j] = sum;
    }
}

void SitePropagation::set_information(const Sample* samples) {
    for (Index i = 0; i < size_; ++i) {
        for (Index first = 0; first <= i; first += RUN) {
            Run sums{};
            for (Index t = 0; t < count_; ++t) {
                const float* row = &by_sample_[t * stride_];
                const Lanes weighted = samples[t].site.precision * row[i];
                in_step<RUN>([&](Index j) { sums[j] += weighted * row[first + j]; });
            }
            std::ranges::copy(sums, &root(i, first));
        }
        root(i, i) += priors_[i].precision;
    }
}

// The lower triangle of L·Lᵀ becomes L⁻¹. In between it is L, with an inverted diagonal.
void SitePropagation::invert_cholesky_factor() {
    for (Index i = 0; i < size_; ++i) {
        for (Index j = 0; j <= i; ++j) {
            Lanes rest = root(i, j);
            for (Index k = 0; k < j; ++k) {
                rest -= root(i, k) * root(j, k);
            }
            // Only rounding can take a pivot below the prior's precision.
            root(i, j) =
                j < i ? rest * root(j, j) : 1 / square_root(greatest(rest, priors_[i].precision));
        }
    }
    for (Index i = 0; i < size_; ++i) {
        for (Index j = 0; j < i; ++j) {
            Lanes sum{};
            for (Index k = j; k < i; ++k) {
                sum += root(i, k) * root(k, j);
            }
            root(i, j) = -sum * root(i, i);
        }
    }
}

void SitePropagation::update_sites(Index group, float noise, Index iteration, Scores& scores) {
    Sample* samples = this->samples(group);
    const float damping = iteration > 1 ? DAMPING : 1;
    for (Index first = 0; first < length_; first += RUN) {
        Run predicted{};
        Run marginal{};
        for (Index i = 0; i < size_; ++i) {
            Run sums{};
            for (Index j = 0; j <= i; ++j) {
                const float* entries = &by_unknown_[j * length_ + first];
                const Lanes factor = root(i, j);
                in_step<RUN>([&](Index t) { sums[t] += factor * entries[t]; });
            }
            const float* entries = &by_unknown_[i * length_ + first];
            in_step<RUN>([&](Index t) { marginal[t] += sums[t] * sums[t]; },
                         [&](Index t) { predicted[t] += mean_[i] * entries[t]; });
        }
        for (Index t = 0; t < RUN; ++t) {
            const Lanes score =
                match_moments(samples[first + t], predicted[t], marginal[t], noise, damping);
            scores.sum += score;
            scores.squares += score * score;
        }
    }
}

Lanes SitePropagation::variance(Index unknown) const {
    Lanes sum{};
    for (Index i = unknown; i < size_; ++i) {
        sum += root_[i * stride_ + unknown] * root_[i * stride_ + unknown];
    }
    return sum;
}

std::array<Lanes, 2> SitePropagation::cavity(Index unknown) const {
    const Lanes marginal = variance(unknown);
    const Lanes per_kept = 1 / at_least(1 - priors_[unknown].precision * marginal, LEAST_SHARE);
    return {(mean_[unknown] - marginal * priors_[unknown].natural) * per_kept, marginal * per_kept};
}

void FullEp::estimate(const float* noise_var, const Result& result) const {
    const Index groups = round_up(antennas, LANES) / LANES;
    SitePropagation sites(unknowns, samples, groups);
    for (Index i = 0; i < unknowns * samples; ++i) {
        sites.set_entry(i / samples, i % samples, matrix[i]);
    }
    for (Index block = 0; block < blocks; ++block) {
        float noise = noise_var[block];
        read_bounds(*this, block, sites);
        for (Index iteration = 0; iteration < (learn_noise ? NOISE_ITERATIONS : ITERATIONS);
             ++iteration) {
            SitePropagation::Scores scores;
            for (Index group = 0; group < groups; ++group) {
                sites.set_posterior(group);
                sites.update_sites(group, noise / 2, iteration, scores);
            }
            noise = learn_noise && iteration > 0 ? rescore(noise, scores) : noise;
        }
        Lanes variance{};
        for (Index lane = 0; lane < antennas; lane += LANES) {
            sites.set_posterior(lane / LANES);
            for (Index i = 0; i < unknowns; ++i) {
                variance += first_lanes(antennas - lane) * sites.variance(i);
                for (Index antenna = lane; antenna < std::min(antennas, lane + LANES); ++antenna) {
                    result.h[(block * antennas + antenna) * unknowns + i] =
                        sites.mean(i)[antenna - lane];
                }
            }
        }
        result.h_error_var[block] = 2 * sum_of(variance) / static_cast<float>(antennas * unknowns);
        result.noise_var[block] = noise;
    }
}

} // namespace fewbit
