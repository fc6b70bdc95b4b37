// The twin is ofdm/reference/mantissas.py. While this works, the state's spectrum holds the prior's
// mean, and its residual holds the scores.
#include "ofdm/mantissas.hpp"

#include "core/dequantize.hpp"
#include "ofdm/spectrum.hpp"

namespace fewbit::ofdm {
namespace {

// A figure for each antenna, symbol and block.
class BlockTable {
  public:
    explicit BlockTable(const State& state)
        : antennas_(state.antennas), symbols_(state.plan.symbols),
          blocks_(state.plan.subcarriers / BLOCK), values_(antennas_ * symbols_ * blocks_) {}

    [[nodiscard]] float& at(Index n, Index m, Index b) {
        return values_[(m * blocks_ + b) * antennas_ + n];
    }
    // Calls visit(n, m, b, that figure).
    template <class Visit> void each(const Visit& visit) {
        for (Index m = 0; m < symbols_; ++m) {
            for (Index b = 0; b < blocks_; ++b) {
                for (Index n = 0; n < antennas_; ++n) {
                    visit(n, m, b, at(n, m, b));
                }
            }
        }
    }

  private:
    Index antennas_, symbols_, blocks_;
    Floats values_;
};

class BinScorer {
  public:
    explicit BinScorer(State& state)
        : state_(state), blocks_(state.plan.subcarriers / BLOCK), variance_(state), squares_(state),
          curvature_(state) {}

    void start(const Measured& noise, const Table<>& thermal) {
        variance_.each([&](Index n, Index m, Index, float& own) {
            own = thermal[n][m] + noise.powers[n][m] * std::max(1 / noise.kept[n][m] - 1, 0.0F);
        });
    }

    // Fits one factor on the variance to each of `count` groups. group(n, b) is a block's.
    template <class Group> void fit(Index count, const Group& group) {
        score();
        Buffer<double> squares(count);
        Buffer<double> curvatures(count);
        squares_.each([&](Index n, Index m, Index b, float own) {
            squares[group(n, b)] += own;
            curvatures[group(n, b)] += curvature_.at(n, m, b);
        });
        variance_.each([&](Index n, Index, Index b, float& own) {
            own = refitted(own, static_cast<float>(squares[group(n, b)] / curvatures[group(n, b)]));
        });
    }

    void finish() {
        score();
        BlockTable& precision = curvature_;
        precision.each(
            [&](Index n, Index m, Index b, float& own) { own /= variance_.at(n, m, b); });
        pool(precision);
        state_.team.each(state_.plan.symbols, [&](Index m) {
            for (Index b = 0; b < blocks_; ++b) {
                const Vectors gains = by_antenna(state_.antennas, [&](Index n) {
                    return std::sqrt(0.5F / variance_.at(n, m, b)) / precision.at(n, m, b);
                });
                Lanes* const means = state_.spectrum.at(m, b * BLOCK);
                const Lanes* const scores = state_.residual.at(m, b * BLOCK);
                for (Index i = 0; i < BLOCK * state_.vectors; ++i) {
                    means[i] += gains[i % state_.vectors] * scores[i];
                }
            }
        });
        state_.distortion.set([&](Index n, Index m) {
            const float error = mean_over(blocks_, [&](Index b) {
                return 1 / precision.at(n, m, b) - variance_.at(n, m, b);
            });
            return std::max(error, twin::mantissas::LEAST_ERROR);
        });
    }

  private:
    void score() {
        state_.team.each(state_.plan.symbols, [&](Index m) {
            for (Index b = 0; b < blocks_; ++b) {
                score_block(m, b);
            }
        });
    }

    void score_block(Index m, Index b) {
        constexpr Index STEP = 4; // elements that are scored in step
        const Bins& bins = *state_.bins;
        const Vectors per_deviation = by_antenna(
            state_.antennas, [&](Index n) { return std::sqrt(2 / variance_.at(n, m, b)); });
        Vectors squares(state_.vectors);
        Vectors curvatures(state_.vectors);
        for (Index g = 0; g < state_.vectors; ++g) {
            const Lanes scale = per_deviation[g];
            const Lanes half =
                at_least(bins.widths.at(m, b)[g] * scale, twin::mantissas::NARROWEST) / 2;
            for (Index f = b * BLOCK; f < (b + 1) * BLOCK; f += STEP) {
                Adc::Parts<STEP> upper;
                Adc::Parts<STEP> lower;
                in_step<STEP>([&](Index i) FEWBIT_INLINE {
                    const Lanes offset =
                        bins.midpoints.at(m, f + i)[g] - state_.spectrum.at(m, f + i)[g];
                    upper[i] = offset * scale + half;
                    lower[i] = offset * scale - half;
                });
                const auto found = Adc::between(upper, lower);
                in_step<STEP>([&](Index i) FEWBIT_INLINE {
                    state_.residual.at(m, f + i)[g] = found[i].first;
                    squares[g] += found[i].first * found[i].first;
                    curvatures[g] += found[i].curvature();
                });
            }
        }
        for (Index n = 0; n < state_.antennas; ++n) {
            squares_.at(n, m, b) = of_antenna(squares.data(), n) / (2 * BLOCK);
            curvature_.at(n, m, b) = std::max(of_antenna(curvatures.data(), n) / (2 * BLOCK),
                                              twin::dequantize::LEAST_CURVATURE);
        }
    }

    void pool(BlockTable& precision) const {
        const Index antennas = state_.antennas;
        const Index symbols = state_.plan.symbols;
        const Table<> by_row(antennas, symbols, [&](Index n, Index m) {
            return mean_over(blocks_, [&](Index b) { return precision.at(n, m, b); });
        });
        const Table<> own_prb(antennas, blocks_, [&](Index n, Index b) {
            return mean_over(symbols, [&](Index m) { return precision.at(n, m, b); });
        });
        Floats by_block(blocks_);
        precision.each([&](Index n, Index m, Index b, float own) {
            by_block[b] += own / by_row[n][m] / as_float(antennas * symbols);
        });
        precision.each([&](Index n, Index m, Index b, float& own) {
            own = (by_row[n][m] * by_block[b] + own_prb[n][b]) / 2;
        });
    }

    State& state_;
    Index blocks_;
    BlockTable variance_, squares_, curvature_;
};

} // namespace

void take_bins(State& state, const Measured& noise, const Table<>& thermal) {
    const Plan& plan = state.plan;
    state.team.each(plan.symbols, [&](Index m) {
        const Vectors gains =
            by_antenna(state.antennas, [&](Index n) { return 1 / noise.kept[n][m]; });
        for (Index i = 0; i < plan.subcarriers * state.vectors; ++i) {
            state.spectrum.at(m, 0)[i] -= gains[i % state.vectors] * state.residual.at(m, 0)[i];
        }
    });
    shift_centre(state, state.spectrum, state.dc_offset, 1);
    BinScorer scorer(state);
    scorer.start(noise, thermal);
    scorer.fit(1, [](Index, Index) { return Index{0}; });
    scorer.fit(plan.subcarriers / BLOCK, [](Index, Index b) { return b; });
    scorer.fit(state.antennas, [](Index n, Index) { return n; });
    scorer.finish();
    shift_centre(state, state.spectrum, state.dc_offset, -1);
}

} // namespace fewbit::ofdm
