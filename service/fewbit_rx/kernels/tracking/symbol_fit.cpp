// Each run's symbols, and the sources' waveforms, from its samples and its channel.
#include <numeric>

#include "tracking/loop.hpp"

namespace fewbit::tracking {

void Loop::project(Index run) {
    for (Index v = 0; v < vectors_; ++v) {
        const Lanes precision = there_[v] / noise(run, v);
        for (Index c = 0; c < columns_; ++c) {
            weights_[c][v] = held_[place(run, c)][v] * precision;
        }
    }
    for (Index c = 0; c < columns_; ++c) {
        for (Index row = c; row < columns_; ++row) {
            Pair sum{};
            for (Index v = 0; v < vectors_; ++v) {
                sum = plus_inner(sum, held_[place(run, c)][v], weights_[row][v]);
            }
            const Complex entry = total_of(sum);
            gram_.real(c)[row] = gram_.real(row)[c] = entry.real();
            gram_.imag(row)[c] = -entry.imag();
            gram_.imag(c)[row] = row == c ? 0 : entry.imag();
            propagation_.gram(row, c) = Pair::of(entry);
        }
        for (Index i = 0; i < RUN; i += LANES) {
            matched_.set(c, i, inner_products(samples_[run * RUN + i], weights_[c], vectors_));
        }
    }
}

void Loop::set_prior(Index c, Index time, bool decides) {
    const Index run = time / RUN;
    const bool is_user = c < users_;
    const bool is_known = is_user && run < pilot_runs_;
    Propagation::User& user = propagation_.user(c);
    user.matched = matched_.at(c, time - run * RUN);
    user.phasor = is_user ? phasor(c, time) : Pair::of(1);
    user.prior_mean = is_known ? pilot_.at(c, time) : Pair::of(prior_mean_[c]);
    user.prior_var = splat(is_known ? 0 : prior_var_[c]);
    user.depth = is_user && !is_known && prior_var_[c] > 0 && decides ? job_.depth : 0;
    user.learns = is_user && (nulling_loss_[c][run] < twin::symbol_fit::MOST_NULLING_LOSS ||
                              linear_var_[c][run] <
                                  twin::entanglement::NEAR * squared(level_spacing(job_.depth)));
    user.noise_scale = 1;
    user.own_noise = own_noise_[c];
}

void Loop::equalize(Index run, Index iterations) {
    const bool is_pilot = run < pilot_runs_;
    project(run);
    for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
        for (Index c = 0; c < columns_; ++c) {
            set_prior(c, t, iterations > 0);
        }
        propagation_.run(is_pilot ? 1 : std::max<Index>(iterations, 1));
        const Lanes live = load(&live_[t]);
        for (Index c = 0; c < columns_; ++c) {
            Propagation::User& user = propagation_.user(c);
            if (user.depth == 0) {
                const Lanes share = user.prior_var / (user.prior_var + user.noise_var);
                user.mean = user.mean + (user.value - user.mean) * share;
                user.variance = user.noise_var * share;
            }
            value_.set(c, t, user.value * live);
            mean_.set(c, t, user.mean * live);
            const Lanes own = user.own_noise / user.noise_var;
            rotated_.set(c, t, (user.mean + (user.value - user.mean) * own) * user.phasor * live);
            store(sent_var_[c] + t,
                  ((1 - own) * user.variance + user.own_noise) * (1 - own) * live);
            store(value_var_[c] + t, user.noise_var);
            store(mean_var_[c] + t, user.variance * live);
        }
    }
}

void Loop::explain(Index run, Index iterations) {
    equalize(run, iterations);
    spread_errors(run);
    find_residual(run);
}

void Loop::look(Index run) {
    explain(run, 0);
    const float before = mean_noise(run);
    fit_level(run);
    const float ratio = mean_noise(run) / before;
    for (Index k = 0; k < users_; ++k) {
        nulling_loss_[k][run] = run_mean(value_var_[k], run) * gram_.diagonal(k);
        for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
            store(value_var_[k] + t, load(value_var_[k] + t) * ratio);
        }
        linear_var_[k][run] = run_mean(value_var_[k], run);
    }
}

void Loop::spread_errors(Index run) {
    std::array<float, MAX_USERS + twin::sources::MOST_SOURCES> known{};
    auto scale = known;
    for (Index c = 0; c < columns_; ++c) {
        Lanes first{};
        Lanes second{};
        for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
            const Lanes variance = load(sent_var_[c] + t);
            first += variance;
            second += variance * variance;
        }
        scale[c] = sum_of(first);
        const float unsure = sum_of(second) / (scale[c] + TINY) + twin::symbol_fit::LEAST_VARIANCE;
        const float heard =
            1 / (std::max(run_mean(value_var_[c], run) - own_noise_[c], 0.0F) + TINY);
        known[c] = std::max(1 / unsure - heard, 1.0F) + twin::symbol_fit::RIDGE * gram_.diagonal(c);
    }
    inverse_.set_inverse(gram_, 1, known.data());
    for (Index c = 0; c < columns_; ++c) {
        scale[c] = std::sqrt(scale[c] / std::max(inverse_.diagonal(c), TINY));
    }
    for (Index row = 0; row < columns_; ++row) {
        for (Index c = 0; c < columns_; ++c) {
            errors_[run][row * most_columns_ + c] =
                Complex(inverse_.real(c)[row], inverse_.imag(c)[row]) * (scale[row] * scale[c]);
        }
    }
    for (Index c = users_; c < columns_; ++c) {
        for (Index k = 0; k < users_; ++k) {
            Complex& leak = leaks_[run][k * most_columns_ + c] = 0;
            for (Index j = 0; j < columns_; ++j) {
                leak += Complex(gram_.real(j)[k], gram_.imag(j)[k]) *
                        errors_[run][j * most_columns_ + c];
            }
        }
    }
}

void Loop::fit_own_noise() {
    for (Index k = 0; k < users_; ++k) {
        Lanes weights{};
        Lanes first{};
        Lanes second{};
        Lanes radial{};
        for (Index t = first_data_; t < times_; t += LANES) {
            const Lanes per_noise = load(&live_[t]) / load(value_var_[k] + t);
            const Pair mean = mean_.at(k, t);
            const Lanes along = ((value_.at(k, t) - mean) * mean.conjugate()).re;
            const Lanes misfit = squared_error(k, t) * per_noise;
            weights += per_noise;
            first += misfit;
            second += misfit * misfit;
            radial +=
                (2 * along * along / (mean.power() + TINY) + load(mean_var_[k] + t)) * per_noise;
        }
        const float count =
            std::accumulate(counts_.data() + pilot_runs_, counts_.data() + runs_, 0.0F);
        const float scatter = sum_of(second) * count / (squared(sum_of(first)) + TINY) - 1;
        const float excess =
            (std::min(sum_of(first), sum_of(radial)) - count) / (sum_of(weights) + TINY);
        const float move = std::max(
            excess / std::clamp(scatter, twin::symbol_fit::LEAST_SCATTER, 1.0F) * prior_var_[k],
            -own_noise_[k]);
        own_noise_[k] += move;
        for (Index t = 0; t < times_; t += LANES) {
            store(value_var_[k] + t, at_least(load(value_var_[k] + t) + move, TINY));
        }
    }
}

} // namespace fewbit::tracking
