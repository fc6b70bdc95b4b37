#include "core/propagation.hpp"

#include "core/levels.hpp"

namespace fewbit {
namespace {

constexpr Index MOST_UNROLLED = 8; // users; the code for more would not fit the instruction cache

struct Posterior {
    Pair mean;
    Lanes variance;
};

// Up to four levels an axis. Beside the inner level on the value's side, the outer one there has
// the weight `outer`, and those on the other side have `across` and `far`.
template <Index DEPTH>
FEWBIT_INLINE inline Posterior denoise_sparse(const Pair& value, Lanes per_noise) {
    const float spacing = level_spacing(DEPTH);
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
        const Lanes outer = DEPTH > 1 ? weights[2 + i] : Lanes{};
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

template <Index DEPTH>
FEWBIT_INLINE inline Posterior denoise_dense(const Pair& value, Lanes per_noise) {
    const float spacing = level_spacing(DEPTH);
    const LevelWeights levels(value, per_noise, DEPTH);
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

FEWBIT_INLINE inline Posterior denoise(const Pair& value, Lanes per_noise, Index depth) {
    switch (depth) {
    case 1:
        return denoise_sparse<1>(value, per_noise);
    case 2:
        return denoise_sparse<2>(value, per_noise);
    case 3:
        return denoise_dense<3>(value, per_noise);
    default:
        return denoise_dense<MOST_DEPTH>(value, per_noise);
    }
}

// sum - a·b, and sum - a·conj(b), in four fused steps.
FEWBIT_INLINE inline Pair less_product(const Pair& sum, const Pair& a, const Pair& b) {
    return {sum.re - a.re * b.re + a.im * b.im, sum.im - a.re * b.im - a.im * b.re};
}
FEWBIT_INLINE inline Pair less_inner(const Pair& sum, const Pair& a, const Pair& b) {
    return {sum.re - a.re * b.re - a.im * b.im, sum.im + a.re * b.im - a.im * b.re};
}

// Calls visit(i) from `first` to `stop`. With bounds that the compiler knows, no loop is left.
template <Index USERS, class Visit>
FEWBIT_INLINE inline void each(Index first, Index stop, const Visit& visit) {
    if constexpr (USERS > 0) {
#pragma GCC unroll 8
        for (Index i = first; i < stop; ++i) {
            visit(i);
        }
    } else {
        for (Index i = first; i < stop; ++i) {
            visit(i);
        }
    }
}

// Solves each lane's (gram + diag(precision))·joint = natural, and finds the inverse's diagonal.
// That matrix is L·D·Lᴴ, and `factor` ends as L⁻¹. USERS is their number, or 0 for any.
template <Index USERS>
void solve(Index any_users, const Pair* __restrict gram, Pair* __restrict factor,
           Propagation::Site* __restrict sites) {
    const Index users = USERS > 0 ? USERS : any_users;
    const auto at = [&](Index i, Index j) FEWBIT_INLINE -> Pair& { return factor[i * users + j]; };
    // Above the diagonal lies L·D, transposed; on it, one over D.
    each<USERS>(0, users, [&](Index j) FEWBIT_INLINE {
        Lanes pivot = gram[j * users + j].re + sites[j].precision;
        each<USERS>(0, j, [&](Index k) FEWBIT_INLINE {
            pivot = pivot - at(j, k).re * at(k, j).re - at(j, k).im * at(k, j).im;
        });
        // No pivot is below its own precision, whatever the roundings say.
        const Lanes per_pivot = at(j, j).re = 1 / greatest(pivot, sites[j].precision);
        each<USERS>(j + 1, users, [&](Index i) FEWBIT_INLINE {
            Pair sum = gram[i * users + j];
            each<USERS>(0, j,
                        [&](Index k) FEWBIT_INLINE { sum = less_inner(sum, at(i, k), at(k, j)); });
            at(j, i) = sum;
            at(i, j) = sum * per_pivot;
        });
    });
    each<USERS>(0, users, [&](Index i) FEWBIT_INLINE {
        Pair whitened = sites[i].joint;
        each<USERS>(0, i, [&](Index j) FEWBIT_INLINE {
            whitened = less_product(whitened, at(i, j), sites[j].joint);
            Pair sum = Pair{} - at(i, j);
            each<USERS>(j + 1, i, [&](Index k) FEWBIT_INLINE {
                sum = less_product(sum, at(i, k), at(k, j));
            });
            at(i, j) = sum;
        });
        sites[i].joint = whitened;
    });
    each<USERS>(0, users, [&](Index k) FEWBIT_INLINE {
        Pair joint = sites[k].joint * at(k, k).re;
        Lanes marginal = at(k, k).re;
        each<USERS>(k + 1, users, [&](Index i) FEWBIT_INLINE {
            const Pair weighted = at(i, k) * -at(i, i).re;
            joint = less_inner(joint, sites[i].joint, weighted);
            marginal = marginal - weighted.re * at(i, k).re - weighted.im * at(i, k).im;
        });
        sites[k].joint = joint;
        sites[k].marginal = marginal;
    });
}

constexpr auto SOLVERS = []<Index... USERS>(std::integer_sequence<Index, USERS...>) {
    return std::array{solve<USERS>...};
}(std::make_integer_sequence<Index, MOST_UNROLLED + 1>{});

} // namespace

// Each step is a loop over the users, whose short bodies a CPU can overlap.
void Propagation::run(Index iterations) {
    for (Index k = 0; k < users_; ++k) {
        Site& site = sites_[k];
        const Lanes power = state_[k].phasor.power();
        site.per_power = 1 / power;
        site.mean = state_[k].prior_mean;
        site.variance = greatest(state_[k].prior_var + state_[k].own_noise,
                                 LEAST_VARIANCE / (gram(k, k).re * power + LEAST_VARIANCE));
    }
    for (Index iteration = 1; iteration <= iterations; ++iteration) {
        find_extrinsics();
        for (Index k = 0; k < users_; ++k) {
            User& user = state_[k];
            user.mean = user.prior_mean;
            user.variance = user.prior_var;
            if (user.depth > 0) {
                const Posterior found = denoise(user.value, 1 / user.noise_var, user.depth);
                const auto unknown = user.prior_var > 0;
                user.mean = {unknown ? found.mean.re : user.mean.re,
                             unknown ? found.mean.im : user.mean.im};
                user.variance = unknown ? found.variance : Lanes{};
            }
        }
        for (Index k = 0; k < users_ && iteration < iterations; ++k) {
            update_site(state_[k], sites_[k]);
        }
    }
}

// The equations are those of the symbols times their phasors, so the Gram matrix stays as it is.
void Propagation::find_extrinsics() {
    for (Index k = 0; k < users_; ++k) {
        Site& site = sites_[k];
        site.precision = site.per_power / site.variance;
        site.joint = state_[k].matched + site.mean * state_[k].phasor * site.precision;
    }
    SOLVERS[users_ <= MOST_UNROLLED ? users_ : 0](users_, gram_.data(), factor_.data(),
                                                  sites_.data());
    for (Index k = 0; k < users_; ++k) {
        User& user = state_[k];
        const Site& site = sites_[k];
        const Lanes own = site.precision * site.marginal;
        const Lanes per_rest = 1 / at_least(1 - own, LEAST_GAIN);
        user.value =
            (site.joint * user.phasor.conjugate() * site.per_power - site.mean * own) * per_rest;
        user.noise_var =
            site.marginal * site.per_power * user.noise_scale * per_rest + user.own_noise;
    }
}

void Propagation::update_site(const User& user, Site& site) const {
    if (user.depth == 0 || !user.learns) {
        return;
    }
    const Lanes noise = user.noise_var;
    const Lanes most = (1 - LEAST_VARIANCE) * noise;
    const Lanes held = least(greatest(user.variance, LEAST_VARIANCE * noise), most);
    const Lanes per_gap = 1 / (noise - held);
    const Pair mean = (user.mean * noise - user.value * held) * per_gap;
    const Lanes share = ((user.variance < most) & (user.prior_var > 0)) ? splat(damping_) : Lanes{};
    site.mean = site.mean + (mean - site.mean) * share;
    site.variance += (held * noise * per_gap + user.own_noise - site.variance) * share;
}

} // namespace fewbit
