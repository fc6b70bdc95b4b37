#include "loop/propagation.hpp"

#include "core/functions.hpp"

namespace fewbit {
namespace {

constexpr float LEAST_VARIANCE = 0.02F;

struct Posterior {
    Lanes mean, variance;
};

// Of one axis, whose levels are odd multiples of half the spacing.
Posterior denoise(Lanes value, Lanes per_noise, Index depth) {
    const float spacing = level_spacing(depth);
    const float outer = static_cast<float>((1 << depth) - 1) / 2;
    const Lanes nearest = within(((value / spacing - 0.5F + ROUNDER) - ROUNDER) + 0.5F, outer);
    const Lanes least_miss = value - nearest * spacing;
    Lanes total{};
    Lanes first{};
    Lanes second{};
    for (Index i = 0; i < Index{1} << depth; ++i) {
        // Moments about the nearest level keep the digits of a small variance.
        const Lanes away = (static_cast<float>(i) - outer - nearest) * spacing;
        const Lanes weight = exponential(within(away * (2 * least_miss - away) * per_noise, 80));
        total += weight;
        first += weight * away;
        second += weight * away * away;
    }
    const Lanes shift = first / total;
    return {nearest * spacing + shift, at_least(second / total - shift * shift, 0)};
}

} // namespace

void Propagation::run(Index iterations) {
    for (Index k = 0; k < users_; ++k) {
        sites_[k].mean = Pair{};
        sites_[k].variance = splat(1);
    }
    for (Index iteration = 0; iteration < iterations; ++iteration) {
        invert_factor();
        update_sites();
    }
}

// Leaves L⁻¹ in the lower triangle, where L·Lᴴ = gram + diag(precision).
void Propagation::invert_factor() {
    for (Index i = 0; i < users_; ++i) {
        const Lanes precision = sites_[i].precision = 1 / sites_[i].variance;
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

void Propagation::update_sites() {
    for (Index i = 0; i < users_; ++i) {
        Pair sum{};
        for (Index k = 0; k <= i; ++k) {
            sum = sum + at(i, k) * (state_[k].matched + sites_[k].mean * sites_[k].precision);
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
        update_site(state_[k], sites_[k], joint, marginal);
    }
}

void Propagation::update_site(User& user, Site& site, const Pair& joint, Lanes marginal) const {
    const Lanes plain = marginal / at_least(1 - site.precision * marginal, 1e-4F);
    const Pair cavity = (joint * (1 / marginal) - site.mean * site.precision) * plain;
    const Lanes noise = user.noise_var = plain * user.noise_scale;
    const Lanes per_noise = 1 / noise;
    user.value = cavity * user.turn.conjugate();
    const Posterior re = denoise(user.value.re, per_noise, user.depth);
    const Posterior im = denoise(user.value.im, per_noise, user.depth);
    user.mean = {re.mean, im.mean};
    user.variance = re.variance + im.variance;
    const Lanes most = (1 - LEAST_VARIANCE) * noise;
    const Lanes held = least(greatest(user.variance, LEAST_VARIANCE * noise), most);
    const Lanes variance = held * noise / (noise - held);
    const Pair mean = (user.mean * user.turn * (1 / held) - cavity * per_noise) * variance;
    const Lanes share = user.variance < most ? splat(damping_) : Lanes{};
    site.mean = site.mean + (mean - site.mean) * share;
    site.variance += (variance - site.variance) * share;
}

} // namespace fewbit
