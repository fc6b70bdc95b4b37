// The twin of phy/full_ep.py. Antennas are the lanes, and each has a covariance of its own.
#include "flat/full_ep.hpp"

#include <algorithm>
#include <cmath>

#include "core/dequantize.hpp"

namespace fewbit {
namespace {

using twin::full_ep::ITERATIONS, twin::full_ep::NOISE_ITERATIONS, twin::full_ep::DAMPING,
    twin::full_ep::LEAST_SHARE, twin::full_ep::NOISE_RANGE, twin::full_ep::LONGEST_NOISE_STEP;

constexpr Index RUN = 8;     // sums that are kept in registers together
constexpr float FAR = 1e30F; // an open bound; infinity would not survive a subtraction
using Run = std::array<Lanes, RUN>;

struct Sample {
    Lanes upper, lower;       // its bin
    Lanes precision, natural; // its site
};

// Sums over a block's samples, for one scoring step on N0.
struct Scores {
    Lanes sum{}, squares{};
};

class SitePropagation {
  public:
    explicit SitePropagation(const FullEp& problem)
        : problem_(problem), size_(problem.unknowns), stride_(round_up(size_, RUN)),
          length_(round_up(problem.samples, RUN)), by_sample_(length_ * stride_),
          by_unknown_(size_ * length_), root_(size_ * stride_), mean_(size_),
          samples_(round_up(problem.antennas, LANES) / LANES * length_) {
        for (Index i = 0; i < size_; ++i) {
            for (Index t = 0; t < problem.samples; ++t) {
                const float entry = problem.matrix[i * problem.samples + t];
                by_sample_[t * stride_ + i] = by_unknown_[i * length_ + t] = entry;
            }
        }
    }

    void estimate(Index block, float noise_var, const FullEp::Result& result) {
        const Index antennas = problem_.antennas;
        read_bounds(block);
        const Index iterations = problem_.learn_noise ? NOISE_ITERATIONS : ITERATIONS;
        for (Index iteration = 0; iteration < iterations; ++iteration) {
            Scores scores;
            for (Index lane = 0; lane < antennas; lane += LANES) {
                set_posterior(of_lane(lane));
                update_sites(of_lane(lane), noise_var / 2, iteration > 1 ? DAMPING : 1, scores);
            }
            if (problem_.learn_noise && iteration > 0) {
                noise_var = rescore(noise_var, scores);
            }
        }
        float variance = 0;
        for (Index lane = 0; lane < antennas; lane += LANES) {
            set_posterior(of_lane(lane));
            variance += sum_of(first_lanes(antennas - lane) * trace());
            for (Index antenna = lane; antenna < std::min(antennas, lane + LANES); ++antenna) {
                for (Index i = 0; i < size_; ++i) {
                    result.h[(block * antennas + antenna) * size_ + i] = mean_[i][antenna - lane];
                }
            }
        }
        result.h_error_var[block] = 2 * variance / static_cast<float>(antennas * size_);
        result.noise_var[block] = noise_var;
    }

  private:
    Sample* of_lane(Index lane) { return &samples_[lane / LANES * length_]; }
    Lanes& root(Index row, Index column) { return root_[row * stride_ + column]; }

    // Padding has bins that are open at both ends, which say nothing.
    void read_bounds(Index block) {
        std::fill_n(samples_.data(), samples_.size(), Sample{splat(FAR), splat(-FAR), {}, {}});
        for (Index antenna = 0; antenna < problem_.antennas; ++antenna) {
            const Index row = (block * problem_.antennas + antenna) * problem_.samples;
            Sample* samples = of_lane(antenna);
            for (Index t = 0; t < problem_.samples; ++t) {
                samples[t].upper[antenna % LANES] = std::min(problem_.q_up[row + t], FAR);
                samples[t].lower[antenna % LANES] = std::max(problem_.q_low[row + t], -FAR);
            }
        }
    }

    // Leaves the mean, and in `root_` the lower triangle W of the covariance WᵀW.
    void set_posterior(const Sample* samples) {
        set_information(samples);
        invert_cholesky_factor();
        for (Index i = 0; i < size_; ++i) {
            Lanes sum{};
            for (Index t = 0; t < problem_.samples; ++t) {
                sum += samples[t].natural * by_unknown_[i * length_ + t];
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

    void set_information(const Sample* samples) {
        for (Index i = 0; i < size_; ++i) {
            for (Index first = 0; first <= i; first += RUN) {
                Run sums{};
                for (Index t = 0; t < problem_.samples; ++t) {
                    const float* row = &by_sample_[t * stride_];
                    const Lanes weighted = samples[t].precision * row[i];
                    in_step<RUN>([&](Index j) { sums[j] += weighted * row[first + j]; });
                }
                std::ranges::copy(sums, &root(i, first));
            }
            root(i, i) += twin::full_ep::PRIOR_PRECISION;
        }
    }

    // The lower triangle of L·Lᵀ becomes L⁻¹. In between it is L, with an inverted diagonal.
    void invert_cholesky_factor() {
        for (Index i = 0; i < size_; ++i) {
            for (Index j = 0; j <= i; ++j) {
                Lanes rest = root(i, j);
                for (Index k = 0; k < j; ++k) {
                    rest -= root(i, k) * root(j, k);
                }
                // Only rounding can take a pivot below the prior's precision.
                root(i, j) = j < i
                                 ? rest * root(j, j)
                                 : 1 / square_root(at_least(rest, twin::full_ep::PRIOR_PRECISION));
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

    Lanes trace() {
        Lanes sum{};
        for (Index i = 0; i < size_; ++i) {
            for (Index j = 0; j <= i; ++j) {
                sum += root(i, j) * root(i, j);
            }
        }
        return sum;
    }

    void update_sites(Sample* samples, float noise, float damping, Scores& scores) {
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

    // Moves one site, and returns twice its log-likelihood's slope in the noise's variance.
    static Lanes match_moments(Sample& sample, Lanes predicted, Lanes marginal, float noise,
                               float damping) {
        const Lanes per_kept = 1 / at_least(1 - sample.precision * marginal, LEAST_SHARE);
        const Lanes cavity_var = marginal * per_kept;
        const Lanes cavity = (predicted - marginal * sample.natural) * per_kept;
        const Lanes per_total = 1 / (cavity_var + noise);
        const Lanes per_deviation = square_root(per_total);
        const Moments moments = Adc::between<1>({(sample.upper - cavity) * per_deviation},
                                                {(sample.lower - cavity) * per_deviation})[0];
        const Lanes slope = moments.first * per_deviation;
        const Lanes curvature = moments.curvature() * per_total;
        const Lanes site = curvature / at_least(1 - cavity_var * curvature, LEAST_SHARE);
        sample.precision += damping * (site - sample.precision);
        sample.natural += damping * (slope + site * (cavity + cavity_var * slope) - sample.natural);
        return slope * slope - curvature;
    }

    static float rescore(float noise_var, const Scores& scores) {
        const float unit = noise_var / 4;
        const float move = unit * sum_of(scores.sum) / (unit * unit * sum_of(scores.squares) + 1);
        const float factor = std::exp(std::clamp(move, -LONGEST_NOISE_STEP, LONGEST_NOISE_STEP));
        return std::clamp(noise_var * factor, NOISE_RANGE[0], NOISE_RANGE[1]);
    }

    const FullEp& problem_;
    Index size_, stride_, length_;
    Floats by_sample_, by_unknown_; // the matrix in both orders, padded with zeros
    Buffer<Lanes> root_, mean_;
    Buffer<Sample> samples_; // a row for each vector of antennas
};

} // namespace

void FullEp::estimate(const float* noise_var, const Result& result) const {
    SitePropagation propagation(*this);
    for (Index block = 0; block < blocks; ++block) {
        propagation.estimate(block, noise_var[block], result);
    }
}

} // namespace fewbit
