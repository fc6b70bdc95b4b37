// Each run's symbols, and the sources' waveforms, from its samples and its channel.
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
    user.noise_scale = is_user ? user_noise_[c] : 1;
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
            rotated_.set(c, t, user.mean * user.phasor * live);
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
            const Lanes variance = load(mean_var_[c] + t);
            first += variance;
            second += variance * variance;
        }
        scale[c] = sum_of(first);
        const float unsure = sum_of(second) / (scale[c] + TINY) + twin::symbol_fit::LEAST_VARIANCE;
        const float heard = 1 / (run_mean(value_var_[c], run) + TINY);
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
}

void Loop::fit_user_noise() {
    for (Index k = 0; k < users_; ++k) {
        Lanes count{};
        Lanes first{};
        Lanes second{};
        for (Index t = first_data_; t < times_; t += LANES) {
            const Lanes misfit = squared_error(k, t) / load(value_var_[k] + t);
            count += load(&live_[t]);
            first += misfit;
            second += misfit * misfit;
        }
        const float mean = sum_of(first) / (sum_of(count) + TINY) + TINY;
        const float scatter = sum_of(second) / (sum_of(count) + TINY) / (mean * mean) - 1;
        const float move =
            std::log(mean) / std::clamp(scatter, twin::symbol_fit::LEAST_SCATTER, 1.0F);
        used_noise_[k] = user_noise_[k];
        user_noise_[k] = std::max(user_noise_[k] * std::exp(move), 1.0F);
    }
}

} // namespace fewbit::tracking
