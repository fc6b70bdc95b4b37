#include "core/propagation.hpp"

#include "core/levels.hpp"

namespace fewbit {
namespace {

// See phy/equalize.py.
constexpr float LEAST_VARIANCE = 0.02F;
constexpr float LEAST_GAIN = 1e-4F;

struct Posterior {
    Pair mean;
    Lanes variance;
};

// Up to four levels an axis. Beside the inner level on the value's side, the outer one there has
// the weight `outer`, and those on the other side have `across` and `far`.
Posterior denoise_sparse(const Pair& value, Lanes per_noise, Index depth) {
    const float spacing = level_spacing(depth);
    const Lanes sharpness = per_noise * (2 * spacing);
    const std::array axes{value.re, value.im};
    std::array<Lanes, 4> weights;
    in_step<2>([&](Index i) FEWBIT_INLINE {
        weights[i] = at_least(-magnitude(axes[i]) * sharpness, -80);
        weights[2 + i] = within((magnitude(axes[i]) - spacing) * sharpness, 40);
    });
    exponentiate(weights);
    std::array<Lanes, 2> mean;
    Lanes variance{};
    in_step<2>([&](Index i) FEWBIT_INLINE {
        const Lanes across = weights[i];
        const Lanes outer = depth > 1 ? weights[2 + i] : Lanes{};
        const Lanes far = across * across * (across * outer);
        const Lanes share = spacing / (1 + outer + across + far);
        const Lanes size = (0.5F * (1 - across) + 1.5F * (outer - far)) * share;
        mean[i] = axes[i] < 0 ? -size : size;
        // Summed over pairs of levels, a small variance keeps its digits.
        variance +=
            (outer * (1 + 4 * across + 9 * far) + across * (1 + far) + 4 * far) * share * share;
    });
    return {{mean[0], mean[1]}, variance};
}

Posterior denoise(const Pair& value, Lanes per_noise, Index depth) {
    if (depth <= 2) {
        return denoise_sparse(value, per_noise, depth);
    }
    const float spacing = level_spacing(depth);
    const LevelWeights levels(value, per_noise, depth);
    // Moments about the nearest level keep the digits of a small variance.
    std::array<Lanes, 2> total{};
    std::array<Lanes, 2> first{};
    std::array<Lanes, 2> second{};
    levels.visit([&](Index axis, Index, Lanes away, Lanes weight) FEWBIT_INLINE {
        total[axis] += weight;
        first[axis] += weight * away;
        second[axis] += weight * away * away;
    });
    const Pair share{1 / total[0], 1 / total[1]};
    const Pair shift{first[0] * share.re, first[1] * share.im};
    const Lanes variance = second[0] * share.re + second[1] * share.im - shift.power();
    return {(levels.nearest() + shift) * splat(spacing),
            at_least(variance, 0) * (spacing * spacing)};
}

} // namespace

// Each step is a loop over the users, whose short bodies a CPU can overlap.
void Propagation::run(Index iterations) {
    for (Index k = 0; k < users_; ++k) {
        const Lanes least = LEAST_VARIANCE / (gram(k, k).re + LEAST_VARIANCE);
        sites_[k].mean = state_[k].prior_mean * state_[k].phasor;
        sites_[k].variance = greatest(state_[k].prior_var, least);
        sites_[k].precision = 1 / sites_[k].variance;
    }
    for (Index iteration = 1; iteration <= iterations; ++iteration) {
        invert_factor();
        find_extrinsics();
        for (Index k = 0; k < users_; ++k) {
            User& user = state_[k];
            user.mean = user.prior_mean;
            user.variance = user.prior_var;
            if (user.depth > 0) {
                const Posterior found = denoise(user.value, sites_[k].per_noise, user.depth);
                const auto unknown = user.prior_var > 0;
                user.mean = {unknown ? found.mean.re : user.mean.re,
                             unknown ? found.mean.im : user.mean.im};
                user.variance = unknown ? found.variance : Lanes{};
            }
        }
        for (Index k = 0; k < users_ && iteration < iterations; ++k) {
            if (state_[k].depth > 0) {
                update_site(state_[k], sites_[k]);
            }
        }
    }
}

// Leaves L⁻¹ in the lower triangle, where L·Lᴴ = gram + diag(precision).
void Propagation::invert_factor() {
    for (Index i = 0; i < users_; ++i) {
        const Lanes precision = sites_[i].precision;
        Lanes pivot = gram(i, i).re + precision;
        for (Index j = 0; j < i; ++j) {
            Pair sum = gram(i, j);
            for (Index k = 0; k < j; ++k) {
                sum = sum - at(i, k) * at(j, k).conjugate();
            }
            at(i, j) = sum * at(j, j).re;
            pivot -= at(i, j).power();
        }
        // No pivot is below its own precision, whatever the roundings say.
        at(i, i) = {1 / square_root(greatest(pivot, precision)), Lanes{}};
    }
    for (Index i = 1; i < users_; ++i) {
        for (Index j = 0; j < i; ++j) {
            Pair sum{};
            for (Index k = j; k < i; ++k) {
                sum = sum - at(i, k) * at(k, j);
            }
            at(i, j) = sum * at(i, i).re;
        }
    }
}

void Propagation::find_extrinsics() {
    for (Index i = 0; i < users_; ++i) {
        sites_[i].natural = state_[i].matched + sites_[i].mean * sites_[i].precision;
        Pair sum{};
        for (Index k = 0; k <= i; ++k) {
            sum = sum + at(i, k) * sites_[k].natural;
        }
        sites_[i].whitened = sum;
    }
    for (Index k = 0; k < users_; ++k) {
        Pair joint{};
        Lanes marginal{};
        for (Index i = k; i < users_; ++i) {
            joint = joint + at(i, k).conjugate() * sites_[i].whitened;
            marginal += at(i, k).power();
        }
        User& user = state_[k];
        Site& site = sites_[k];
        const Lanes own = site.precision * marginal;
        const Lanes rest = at_least(1 - own, LEAST_GAIN);
        const Lanes per_rest = 1 / rest;
        site.extrinsic = (joint - site.mean * own) * per_rest;
        site.per_noise = rest / (marginal * user.noise_scale);
        user.noise_var = marginal * user.noise_scale * per_rest;
        user.value = site.extrinsic * user.phasor.conjugate();
    }
}

void Propagation::update_site(const User& user, Site& site) const {
    const Lanes noise = user.noise_var;
    const Lanes most = (1 - LEAST_VARIANCE) * noise;
    const Lanes held = least(greatest(user.variance, LEAST_VARIANCE * noise), most);
    const Lanes per_gap = 1 / (noise - held);
    const Pair mean = (user.mean * user.phasor * noise - site.extrinsic * held) * per_gap;
    const Lanes share = (user.variance < most) & (user.prior_var > 0) ? splat(damping_) : Lanes{};
    site.mean = site.mean + (mean - site.mean) * share;
    site.variance += (held * noise * per_gap - site.variance) * share;
    site.precision = 1 / site.variance;
}

} // namespace fewbit
