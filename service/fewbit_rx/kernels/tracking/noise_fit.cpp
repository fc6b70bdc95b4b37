// The samples behind the codes, their noise, and the sources of interference in them.
#include <numeric>

#include "core/dequantize.hpp"
#include "core/thresholds.hpp"
#include "tracking/loop.hpp"

namespace fewbit::tracking {

void Loop::read_bounds() {
    const Index comparators = (Index{1} << job_.data.bits) - 1;
    const Thresholds thresholds{job_.thresholds + block_ * job_.adcs * 2 * comparators, job_.adcs,
                                comparators};
    words_.read_antennas(job_.training, block_, lead_);
    words_.read_antennas(job_.data, block_, first_data_);
    std::fill_n(counts_.data(), runs_, 0.0F);
    for (Index t = lead_; t < stop_; ++t) {
        live_[t] = job_.live[block_ * (stop_ - lead_) + t - lead_] != 0 ? 1 : 0;
        counts_[t / RUN] += live_[t];
    }
    for (Index v = 0; v < vectors_; ++v) {
        std::array<std::array<Lanes, Thresholds::MOST>, 2> edges{};
        for (Index i = 0; i < 2 * comparators; ++i) {
            edges[i / comparators][i % comparators] =
                thresholds.from(v * LANES, i / comparators, i % comparators);
        }
        for (Index t = 0; t < times_; ++t) {
            const auto codes = words_.codes(t, v * LANES);
            const auto bin = [&](Index axis) FEWBIT_INLINE {
                return bin_of(codes[axis], comparators, splat(Thresholds::FAR),
                              [&](Index i) { return edges[axis][i]; });
            };
            const auto re = bin(0);
            const auto im = bin(1);
            upper_[t][v] = {re[0], im[0]};
            lower_[t][v] = {re[1], im[1]};
        }
        floor_[v] = splat(job_.noise_var[block_]);
    }
    count_ = std::accumulate(counts_.data(), counts_.data() + runs_, 0.0F);
}

void Loop::dequantize(Index run, bool is_first) {
    const Index start = run * RUN;
    for (Index v = 0; v < vectors_; ++v) {
        const Lanes per_kept = 1 / kept_[run][v];
        const Lanes variance =
            is_first ? load_first(job_.input_var + block_ * antennas_ + v * LANES,
                                  antennas_ - v * LANES) +
                           (1 - there_[v])
                     : level_[run] * floor_[v] * per_kept + distortion_[run][v] * (per_kept - 1);
        const Lanes per_deviation = inverse_root(variance / 2);
        std::array<Pair, RUN> scores;
        Lanes curvature{};
        for (Index t = start; t < start + RUN; t += 2) {
            Adc::Parts<4> upper;
            Adc::Parts<4> lower;
            in_step<2>([&](Index i) FEWBIT_INLINE {
                Pair& mean = samples_[t + i][v];
                mean = is_first ? Pair{} : mean - residual_[t + i][v] * per_kept;
                upper[2 * i] = (upper_[t + i][v].re - mean.re) * per_deviation;
                upper[2 * i + 1] = (upper_[t + i][v].im - mean.im) * per_deviation;
                lower[2 * i] = (lower_[t + i][v].re - mean.re) * per_deviation;
                lower[2 * i + 1] = (lower_[t + i][v].im - mean.im) * per_deviation;
            });
            const auto found = Adc::between(upper, lower);
            in_step<2>([&](Index i) FEWBIT_INLINE {
                scores[t + i - start] = {found[2 * i].first, found[2 * i + 1].first};
                curvature +=
                    (found[2 * i].curvature() + found[2 * i + 1].curvature()) * live_[t + i];
            });
        }
        const Lanes share = at_least(curvature / (2 * std::max(counts_[run], 1.0F)),
                                     twin::dequantize::LEAST_CURVATURE);
        const Lanes gain = 1 / (per_deviation * share);
        for (Index t = start; t < start + RUN; ++t) {
            samples_[t][v] = (samples_[t][v] + scores[t - start] * gain) * (there_[v] * live_[t]);
        }
        distortion_[run][v] = variance * (1 / share - 1) * there_[v];
    }
}

void Loop::find_residual(Index run) {
    constexpr Index TOGETHER = 4; // times, whose sums fill the multipliers
    const float per_time = 1 / std::max(counts_[run], 1.0F);
    for (Index v = 0; v < vectors_; ++v) {
        Lanes energy{};
        for (Index t = run * RUN; t < (run + 1) * RUN; t += TOGETHER) {
            std::array<Pair, TOGETHER> sums{};
            for (Index c = 0; c < columns_; ++c) {
                const Pair entry = held_[place(run, c)][v];
                in_step<TOGETHER>([&](Index i) FEWBIT_INLINE {
                    sums[i] = plus_product(sums[i], entry, rotated_.one(c, t + i));
                });
            }
            in_step<TOGETHER>([&](Index i) FEWBIT_INLINE {
                energy += (residual_[t + i][v] = samples_[t + i][v] - sums[i]).power();
            });
        }
        Lanes absorbed{};
        for (Index c = 0; c < columns_; ++c) {
            const Pair entry = held_[place(run, c)][v];
            Pair others{};
            for (Index j = 0; j < c; ++j) {
                others = plus_product(others, held_[place(run, j)][v],
                                      Pair::of(errors_[run][j * most_columns_ + c]));
            }
            absorbed += entry.power() * errors_[run][c * most_columns_ + c].real() +
                        2 * (others.re * entry.re + others.im * entry.im);
        }
        const Lanes before = noise(run, v);
        const Lanes kept = kept_[run][v] =
            at_most(at_least(1 - absorbed * per_time / before - fitted_[run][v],
                             twin::noise_fit::LEAST_KEPT),
                    1);
        measured_[run][v] = before - distortion_[run][v] +
                            (energy * per_time - kept * before) / at_least(kept, 0.5F);
    }
}

void Loop::fit_level(Index run) {
    Lanes score{};
    Lanes information{};
    Lanes share{};
    for (Index v = 0; v < vectors_; ++v) {
        const Lanes per_noise = there_[v] / noise(run, v);
        const Lanes weight = floor_[v] * per_noise;
        score += weight * per_noise * measured_[run][v];
        information += weight * weight;
        share += weight;
    }
    if (counts_[run] > 0) {
        level_[run] = std::max(sum_of(score), twin::noise_fit::LEAST_FLOOR * sum_of(share)) /
                      sum_of(information);
    }
}

void Loop::fit_noise() {
    Buffer<Lanes> score(vectors_);
    Buffer<Lanes> information(vectors_);
    Buffer<Lanes> share(vectors_);
    for (Index run = 0; run < runs_; ++run) {
        fit_level(run);
        for (Index v = 0; v < vectors_; ++v) {
            const Lanes per_noise = 1 / noise(run, v);
            const Lanes weight = level_[run] * per_noise;
            score[v] += counts_[run] * weight * per_noise * measured_[run][v];
            information[v] += counts_[run] * weight * weight;
            share[v] += counts_[run] * weight;
        }
    }
    Lanes total{};
    Lanes first{};
    Lanes second{};
    for (Index v = 0; v < vectors_; ++v) {
        information[v] += TINY;
        floor_[v] =
            greatest(score[v], twin::noise_fit::LEAST_FLOOR * share[v] + TINY) / information[v];
        const Lanes weight = information[v] * there_[v];
        total += weight;
        first += weight * floor_[v];
        second += weight * floor_[v] * floor_[v];
    }
    const float common = sum_of(first) / sum_of(total);
    const float scatter = sum_of(second) - common * sum_of(first);
    const float spread =
        std::max(scatter - twin::noise_fit::CHANCE_MARGIN * real(antennas_), 0.0F) / sum_of(total);
    for (Index v = 0; v < vectors_; ++v) {
        const Lanes evidence = spread * information[v] * there_[v];
        floor_[v] = common + (floor_[v] - common) * evidence / (1 + evidence);
    }
    floor_spread_ = spread;
}

} // namespace fewbit::tracking
