// P-DetNet's layers. A tile of symbol times goes through all of them while it is in the cache.
#include <optional>

#include "core/likelihood.hpp"
#include "flat/p_detnet_plan.hpp"
#include "flat/second_opinion.hpp"

namespace fewbit {
namespace {

// Sums over a level's edges of 4·smooth_step, its lean to one side of each, and of their squares.
// In spacings, the level's mean is leans/4, and its variance is edges/4 - squares/16.
struct Level {
    Lanes leans, squares;
};

template <Index Depth> FEWBIT_INLINE inline Level denoise(Lanes logit, Lanes edge) {
    const auto lean = [](Lanes value) {
        const Lanes u = within(value, 1);
        return u * (3 - u * u);
    };
    const Lanes middle = lean(logit);
    Level level{middle, middle * middle};
#pragma GCC unroll 3
    for (Index i = 1; i < Index{1} << (Depth - 1); ++i) {
        const Lanes above = lean(logit - static_cast<float>(i) * edge);
        const Lanes below = lean(logit + static_cast<float>(i) * edge);
        level.leans += above + below;
        level.squares = level.squares + above * above + below * below;
    }
    return level;
}

template <Index Depth> class Layers {
  public:
    Layers(const PDetNet& net, const std::vector<Plan>& plans, Index antennas, Index users,
           const Thresholds& thresholds)
        : net_(net), plans_(plans), users_(users), spacing_(level_spacing(Depth)),
          likelihood_(net.bits, antennas, users, thresholds, Antennas::ROWS), z_(users),
          offset_(users), held_(users), gradient_(users), pull_(users), move_(users),
          last_move_(net.any_adc ? users : 1) {}

    template <Index U> void run(Index block, const Words& words, Index lane, SoftRows& rows) {
        const Plan& plan = plans_[block];
        z_.clear();
        offset_.clear();
        held_.clear();
        posterior_var_ = misfit_ = Strip{};
        likelihood_.template observe<U>(plan.h, words, lane);
        likelihood_.weigh_rows(plan.row_factors.data());
        likelihood_.template at_origin<U>(plan.h, plan.betas[0], plan.step, gradient_);
        if (net_.any_adc) {
            unclipped_ = likelihood_.template unclipped<U>();
            last_move_.clear();
        }
        const Index last = std::ssize(net_.layers) - 1;
        for (Index layer = 0; layer <= last; ++layer) {
            const UserStep* steps = &plan.steps[layer * users_];
            clipping_ = net_.any_adc ? &plan.clipping[layer * users_] : nullptr;
            if (layer > 0 && net_.layers[layer].fresh) {
                likelihood_.weigh_rows(plan.row_factors.data() +
                                       layer * plan.row_factors.size() / (last + 1));
                likelihood_.template at<U>(plan.h, z_, spacing_, plan.betas[layer], plan.step,
                                           gradient_);
            }
            if (clipping_ != nullptr) {
                stretch_gradient<U>();
            }
            if (net_.layers[layer].fresh) {
                set_pull<U>(steps);
            }
            plan.inverses[net_.layers[layer].stage].template multiply<U>(pull_, move_);
            if (clipping_ != nullptr) {
                add_momentum<U>();
            }
            if (layer == 0) {
                keep_linear<U>(lane, rows);
            }
            if (layer == last) {
                decide<U>(steps, plan.trust.data(), lane, rows);
                return;
            }
            settle<U>(steps);
            if (net_.layers[layer + 1].fresh) {
                hold<U, false>(steps);
            } else {
                hold<U, true>(steps);
            }
        }
    }

  private:
    static constexpr float MOST_VARIANCE = ((1 << Depth) - 1) / 4.0F;

    template <Index U> void set_pull(const UserStep* steps) {
        for (Index k = 0; k < users_; ++k) {
            const float gain = steps[k].gain;
            for (Index u = 0; u < U; ++u) {
                pull_.set(k, u, gain * gradient_[REAL][k][u] - held_[REAL][k][u],
                          gain * gradient_[IMAG][k][u] - held_[IMAG][k][u]);
            }
        }
    }

    template <Index U> void keep_linear(Index lane, SoftRows& rows) const {
        for (Index row = 0; row < 2 * users_; ++row) {
            for (Index u = 0; u < U; ++u) {
                store(rows.linear(row) + lane + u * LANES, move_[row % 2][row / 2][u]);
            }
        }
    }

    template <Index U> [[gnu::noinline]] void stretch_gradient() {
        for (Index k = 0; k < users_; ++k) {
            const float stretch = clipping_[k].stretch;
            for (Index u = 0; u < U; ++u) {
                const Lanes factor = (1 + stretch / 2) / (1 + stretch * unclipped_[u]);
                gradient_[REAL][k][u] *= factor;
                gradient_[IMAG][k][u] *= factor;
            }
        }
    }

    template <Index U> [[gnu::noinline]] void add_momentum() {
        for (Index row = 0; row < 2 * users_; ++row) {
            const Index k = row / 2;
            for (Index u = 0; u < U; ++u) {
                Lanes& last = last_move_[row % 2][k][u];
                last = move_[row % 2][k][u] += clipping_[k].momentum * last;
            }
        }
    }

    [[nodiscard]] Lanes heat(const UserStep& step, Index k, Index u) const {
        const Lanes plain = (1 + step.urge * posterior_var_[u]) / (1 + step.caution * misfit_[u]);
        if (clipping_ == nullptr) {
            return plain;
        }
        const float temper = clipping_[k].temper;
        return plain * (1 + temper * unclipped_[u]) * (1 / (1 + temper / 2));
    }

    // Take the move and denoise. Leaves each level's `squares` in `gradient_`.
    template <Index U> [[gnu::noinline]] void settle(const UserStep* steps) {
        const auto z = z_.parts();
        const auto offset = offset_.parts();
        const auto move = move_.parts();
        const auto squares = gradient_.parts();
        Strip all_squares{};
        Strip misfit{};
        for (Index k = 0; k < users_; ++k) {
            const UserStep step = steps[k];
            Strip sharpness;
            in_step<U>([&](Index u) { sharpness[u] = heat(step, k, u); });
#pragma GCC unroll 2
            for (Index u = 0; u < U; u += 2) {
                // Four at once: I and Q of two vectors.
                const auto of = [&](const auto& tile, Index i) -> Lanes& {
                    return tile[i % 2][k][u + i / 2];
                };
                std::array<Lanes, 4> moved;
                std::array<Level, 4> level;
                in_step<4>(
                    [&](Index i) FEWBIT_INLINE {
                        const Lanes by = of(move, i);
                        const Lanes new_z = of(z, i) += by;
                        moved[i] = of(offset, i) + by;
                        level[i].leans = step.slope * new_z + step.reach * moved[i];
                    },
                    [&](Index i) FEWBIT_INLINE {
                        const Lanes by = sharpness[u + i / 2];
                        level[i] = denoise<Depth>(level[i].leans * by, step.edge * by);
                    },
                    [&](Index i) FEWBIT_INLINE {
                        const Lanes miss = of(z, i) - 0.25F * level[i].leans;
                        of(offset, i) = step.decay * moved[i] + step.feedback * miss;
                        of(squares, i) = level[i].squares;
                        all_squares[u + i / 2] += level[i].squares;
                        misfit[u + i / 2] += miss * miss;
                    });
            }
        }
        const float per_row = 0.5F / static_cast<float>(users_);
        for (Index u = 0; u < U; ++u) {
            posterior_var_[u] = MOST_VARIANCE - all_squares[u] * (per_row / 16);
            misfit_[u] = misfit[u] * per_row;
        }
    }

    // What the prior holds back in the next layer; with `Carry`, that layer's whole pull too.
    template <Index U, bool Carry> [[gnu::noinline]] void hold(const UserStep* steps) {
        const auto offset = offset_.parts();
        const auto move = move_.parts();
        const auto squares = gradient_.parts();
        const auto held = held_.parts();
        const auto pull = pull_.parts();
        for (Index k = 0; k < users_; ++k) {
            const UserStep next = steps[users_ + k];
            const float loosest = (1 + next.slack * MOST_VARIANCE) * next.per_prior;
            const float firming = next.slack / 16 * next.per_prior;
            const float carried = next.gain * steps[k].diagonal;
#pragma GCC unroll 4
            for (Index u = 0; u < U; ++u) {
                std::array<Lanes, 2> both;
                in_step<2>([&](Index part) FEWBIT_INLINE {
                    const Lanes now =
                        offset[part][k][u] / (loosest - firming * squares[part][k][u]);
                    if constexpr (Carry) {
                        both[part] =
                            next.gain * held[part][k][u] + carried * move[part][k][u] - now;
                        pull[part][k][u] = both[part];
                    }
                    held[part][k][u] = now;
                });
                if constexpr (Carry) {
                    pull[2][k][u] = both[REAL] + both[IMAG];
                }
            }
        }
    }

    // The last layer: take the move, and give the symbols and their LLRs.
    template <Index U>
    [[gnu::noinline]] void decide(const UserStep* steps, const float* trust, Index lane,
                                  SoftRows& rows) {
        const float spacing = spacing_;
        for (Index k = 0; k < users_; ++k) {
            const UserStep now = steps[k];
            const float overall = trust[2 * k] * (CUBIC_SCALE * CUBIC_SCALE);
            const float tail = trust[2 * k + 1] * (0.02F * CUBIC_SCALE);
            for (Index u = 0; u < U; ++u) {
                const Lanes sharpness = heat(now, k, u);
                const Lanes edge = now.edge * sharpness;
                const Index time = lane + u * LANES;
                const Lanes unit = spacing / (Depth > 1 ? edge : now.slope * sharpness);
                store(rows.value_var(k) + time, unit * (2 * spacing * std::sqrt(overall)));
#pragma GCC unroll 2
                for (Index part = REAL; part <= IMAG; ++part) {
                    const Lanes move = move_[part][k][u];
                    Lanes margin = sharpness * (now.slope * (z_[part][k][u] + move) +
                                                now.reach * (offset_[part][k][u] + move));
                    store(rows.value(2 * k + part) + time, margin * unit);
                    const Level level = denoise<Depth>(margin, edge);
                    store(rows.mean(2 * k + part) + time, level.leans * (spacing / 4));
                    store(rows.variance(2 * k + part) + time,
                          (MOST_VARIANCE - level.squares / 16) * (spacing * spacing));
                    for (Index bit = 0; bit < Depth; ++bit) {
                        const Lanes size = magnitude(margin);
                        store(rows.llr(bit, 2 * k + part) + time,
                              margin / square_root(overall + tail * size));
                        margin = static_cast<float>((1 << (Depth - bit)) / 4.0) * edge - size;
                    }
                }
            }
        }
    }

    const PDetNet& net_;
    const std::vector<Plan>& plans_;
    Index users_;
    float spacing_;
    Likelihood<Cubic> likelihood_;
    Tile z_, offset_, held_, gradient_, pull_, move_, last_move_;
    Strip posterior_var_{}, misfit_{}; // means over the users, from the layer before
    Strip unclipped_{};
    const ClippingStep* clipping_ = nullptr; // this layer's, in the network for any ADC
};

class Planned final : public Detector {
  public:
    Planned(const PDetNet& net, const Channels& h, std::span<const Noise> noise,
            const Thresholds& thresholds)
        : Detector(h, net.bits, net.depth), net_(net), h_(h), noise_(noise.begin(), noise.end()),
          thresholds_(thresholds), plans_(make_plans(net, h, noise, thresholds)) {}

    void detect(const Codes& codes, const Outputs& out) const override {
        constexpr std::array BY_DEPTH{&Planned::run<1>, &Planned::run<2>, &Planned::run<MAX_DEPTH>};
        (this->*BY_DEPTH[depth - 1])(codes, out);
    }

  private:
    template <Index Depth> void run(const Codes& codes, const Outputs& out) const {
        Layers<Depth> layers(net_, plans_, antennas, users, thresholds_);
        std::optional<SecondOpinion> second;
        walk(layers, codes, out, [&](Index block, const Words& words, Index count, SoftRows& rows) {
            if (out.revised != nullptr && out.revised[block]) {
                const auto [variance, step, h_error_var] = noise_[block];
                (second ? *second : second.emplace(antennas, users, bits))
                    .revise(h_[block], variance + static_cast<float>(users) * h_error_var, step,
                            words, count, rows);
            }
        });
    }

    const PDetNet& net_;
    Channels h_;
    std::vector<Noise> noise_;
    Thresholds thresholds_;
    std::vector<Plan> plans_;
};

} // namespace

std::unique_ptr<Detector> PDetNet::prepare(const Channels& h, std::span<const Noise> noise,
                                           const Thresholds& thresholds) const {
    return std::make_unique<Planned>(*this, h, noise, thresholds);
}

} // namespace fewbit
