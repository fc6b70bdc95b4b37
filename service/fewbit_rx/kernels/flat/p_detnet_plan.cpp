#include "flat/p_detnet_plan.hpp"

#include "flat/adc_model.hpp"

namespace fewbit {
namespace {

class Planner {
  public:
    Planner(const PDetNet& net, Index antennas, Index users, const Thresholds& thresholds)
        : net_(net), users_(users), layers_(std::ssize(net.layers)),
          stages_(std::ssize(net.stiffness)), spacing_(level_spacing(net.depth)),
          has_thresholds_(thresholds.values != nullptr), adc_(net.any_adc, net.bits, thresholds),
          noises_(adc_.vectors()), weights_(adc_.vectors()), betas_(adc_.vectors()),
          widths_(adc_.vectors()), h_(antennas, users), gram_(users, users), inverse_(users, users),
          ratios_(users, MAX_RATIOS), mean_ratios_(1, MAX_RATIOS),
          factors_(users, std::max(stages_ + 1, net.per_user.last.outputs())),
          priors_(stages_, users), precisions_(stages_, users) {}

    Plan plan(const Complex* h, const Noise& noise) {
        Plan plan{FixedMultiplier(h_.rows(), users_),
                  {},
                  Buffer<UserStep>(layers_ * users_),
                  Floats(layers_),
                  Floats(2 * users_),
                  noise.step,
                  Buffer<ClippingStep>(net_.any_adc ? layers_ * users_ : 0),
                  Buffer<RowFactors>(has_thresholds_ ? layers_ * h_.rows() : 0)};
        h_.read(h, h_.rows(), users_, 1);
        plan.h.set(h_);
        weigh_antennas(noise);
        gram_.set_gram(h_);
        describe_users(noise);
        precondition(plan);
        set_steps(plan);
        return plan;
    }

  private:
    // Leaves each row of `h_` scaled by the root of its antenna's weight.
    void weigh_antennas(const Noise& noise) {
        Lanes energy{};
        for (Index i = 0; i < 2 * users_ * h_.stride(); i += LANES) {
            energy += load(h_.real(0) + i) * load(h_.real(0) + i);
        }
        adc_.set(noise.step, sum_of(energy) / static_cast<float>(2 * h_.rows()));
        const Buffer<Lanes> shares = adc_.error_shares(noise.variance / 2);
        for (Index v = 0; v < adc_.vectors(); ++v) {
            noises_[v] =
                (noise.variance + static_cast<float>(users_) * noise.h_error_var * shares[v]) / 2;
            weights_[v] = adc_.information(v, noises_[v]);
        }
        curvature_ = adc_.mean([&](Index v) { return weights_[v]; });
        for (Index v = 0; v < adc_.vectors(); ++v) {
            weights_[v] /= curvature_;
        }
        noise_ = adc_.mean([&](Index v) { return weights_[v] * noises_[v]; });
        for (Index v = 0; v < h_.stride() / LANES && has_thresholds_; ++v) {
            const Lanes root = square_root(weights_[std::min(v, adc_.vectors() - 1)]);
            for (Index part = 0; part < 2 * users_; ++part) {
                float* entries = h_.real(0) + part * h_.stride() + v * LANES;
                store(entries, load(entries) * root);
            }
        }
    }

    // Sets a layer's β and its rows' factors. Gives the widest bracket's width, with its weight.
    float sharpen(Plan& plan, Index layer) {
        const float blur = static_cast<float>(users_) * net_.layers[layer].annealing;
        Lanes sharpest{};
        Lanes widest{};
        for (Index v = 0; v < adc_.vectors(); ++v) {
            betas_[v] = plan.betas[layer] * LOGISTIC_SCALE / square_root(noises_[v] + blur);
            widths_[v] = weights_[v] * adc_.width(v, betas_[v]);
            sharpest = greatest(sharpest, betas_[v]);
            widest = greatest(widest, widths_[v]);
        }
        const float beta = has_thresholds_ ? greatest_of(sharpest) : sharpest[0];
        const float width = has_thresholds_ ? greatest_of(widest) : widest[0];
        for (Index n = 0; n < h_.rows() && has_thresholds_; ++n) {
            const Index v = std::min(n / LANES, adc_.vectors() - 1);
            plan.row_factors[layer * h_.rows() + n] = {fraction(betas_[v][n % LANES] / beta),
                                                       fraction(widths_[v][n % LANES] / width)};
        }
        plan.betas[layer] = CUBIC_SCALE * beta;
        return width;
    }

    void describe_users(const Noise& noise) {
        float total = 0;
        std::array<float, MAX_USERS> per_energy{};
        for (Index k = 0; k < users_; ++k) {
            energy_[k] = gram_.diagonal(k) + 1e-6F;
            per_energy[k] = 1 / energy_[k];
            total += energy_[k];
        }
        const auto of_adc = adc_.ratios(noise_, users_);
        total /= static_cast<float>(users_);
        for (Index k = 0; k < users_; ++k) {
            Lanes overlap{};
            for (Index j = 0; j < users_; j += LANES) {
                const Lanes re = load(gram_.real(k) + j);
                const Lanes im = load(gram_.imag(k) + j);
                overlap += (re * re + im * im) * load(&per_energy[j]);
            }
            const std::array<float, PDetNet::RATIOS> ratios{
                curvature_ * energy_[k] * spacing_ * spacing_ / 16,
                energy_[k] / total,
                (sum_of(overlap) * per_energy[k] - 0.98F) * 3,
                noise_ * curvature_ * 3,
                noise.variance / noise_ + 0.02F,
                static_cast<float>(users_) / total * 4};
            std::ranges::copy(of_adc, std::ranges::copy(ratios, ratios_[k]).out);
        }
    }

    void precondition(Plan& plan) {
        net_.regularizer.apply(ratios_, users_, factors_);
        float correction = 0;
        for (Index k = 0; k < users_; ++k) {
            correction += factors_[k][stages_];
        }
        curvature_ *= correction / static_cast<float>(users_);
        plan.inverses.reserve(net_.stiffness.size());
        for (Index stage = 0; stage < stages_; ++stage) {
            float* priors = priors_[stage];
            for (Index k = 0; k < users_; ++k) {
                const float stiffness = RIDGE + factors_[k][stage] * net_.stiffness[stage];
                priors[k] = twin::p_detnet::PRIOR_PRECISION + curvature_ * energy_[k] * stiffness;
            }
            inverse_.set_inverse(gram_, curvature_, priors);
            plan.inverses.emplace_back(users_, users_).set(inverse_);
            for (Index k = 0; k < users_; ++k) {
                const float precision =
                    std::max(1 / inverse_.diagonal(k) - priors[k], 1e-3F * priors[k]);
                precisions_[stage][k] = precision;
                ratios_[k][net_.regularizer.first.inputs() + stage] =
                    precision / (curvature_ * energy_[k] + 1e-3F);
            }
        }
    }

    void set_steps(Plan& plan) {
        mean_ratios_.set_mean(ratios_, users_);
        net_.per_block.apply(mean_ratios_, 1, factors_);
        std::copy_n(factors_[0], layers_, plan.betas.data());
        net_.per_user.apply(ratios_, users_, factors_);
        for (Index layer = 0; layer < layers_; ++layer) {
            const Index stage = net_.layers[layer].stage;
            const float gain =
                net_.layers[layer].fresh ? 0.8F * curvature_ * sharpen(plan, layer) / spacing_ : 1;
            for (Index k = 0; k < users_; ++k) {
                const auto learned = [&](Index i) { return factors_[k][i * layers_ + layer]; };
                const float prior = priors_[stage][k];
                const float reach = prior / (precisions_[stage][k] + 0.05F * prior);
                const float slope = precisions_[stage][k] * (CUBIC_SCALE * spacing_ * spacing_);
                plan.steps[layer * users_ + k] = {.gain = gain * learned(0),
                                                  .slope = slope * learned(2),
                                                  .reach = slope * reach * learned(3),
                                                  .decay = 0.9F * learned(4),
                                                  .feedback =
                                                      (0.5F + 0.25F / (reach + 0.5F)) * learned(5),
                                                  .edge = slope * learned(6),
                                                  .urge = 6 * learned(7),
                                                  .caution = 15 * learned(8),
                                                  .slack = 2.4F * learned(9),
                                                  .per_prior = 1.25F / (prior * learned(1)),
                                                  .diagonal = prior};
                if (net_.any_adc && layer > 0) {
                    plan.clipping[layer * users_ + k] = {0.15F * learned(10), learned(11),
                                                         learned(12)};
                }
            }
        }
        for (Index k = 0; k < users_; ++k) {
            std::copy_n(factors_[k] + net_.factors() * layers_, 2, &plan.trust[2 * k]);
        }
    }

    const PDetNet& net_;
    Index users_, layers_, stages_;
    float spacing_, noise_ = 0, curvature_ = 0;
    bool has_thresholds_;
    AdcModel adc_;
    Buffer<Lanes> noises_, weights_, betas_, widths_; // by vector of antennas
    std::array<float, MAX_USERS> energy_{};
    Matrix h_, gram_, inverse_;
    Table ratios_, mean_ratios_, factors_, priors_, precisions_;
};

} // namespace

std::vector<Plan> make_plans(const PDetNet& net, const Channels& h, std::span<const Noise> noise,
                             const Thresholds& thresholds) {
    Planner planner(net, h.antennas, h.users, thresholds);
    std::vector<Plan> plans;
    plans.reserve(noise.size());
    for (Index block = 0; block < h.blocks; ++block) {
        plans.push_back(planner.plan(h[block], noise[block]));
    }
    return plans;
}

} // namespace fewbit
