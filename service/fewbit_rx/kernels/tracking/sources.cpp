// Interferers and DC offsets. Each becomes a further column of the channel.
#include <numeric>

#include "tracking/loop.hpp"

namespace fewbit::tracking {
namespace {

// Whether a waveform of so many live times has most of its power in its mean.
bool is_steady(std::span<const Complex> waveform, float count) {
    Complex sum{};
    float energy = 0;
    for (const Complex& value : waveform) {
        sum += value;
        energy += std::norm(value);
    }
    return 2 * std::norm(sum) > count * energy;
}

} // namespace

bool Loop::listen(Trust trust) {
    const Index before = columns_;
    Buffer<Complex> waveform(times_);
    while (columns_ < most_columns_) {
        bool is_constant = trust != START && !has_offset_ && hears_offset();
        std::copy_n(live_.data(), times_, waveform.data());
        if (!is_constant && !hears_interferer(waveform.data(), trust)) {
            break;
        }
        if (trust == START &&
            is_steady({waveform.data(), static_cast<std::size_t>(times_)}, count_)) {
            is_constant = true;
            for (Index t = 0; t < times_; ++t) {
                waveform[t] = t < first_data_ ? 0 : live_[t];
            }
        }
        add_source(waveform.data(), is_constant, trust);
        for (Index i = 0; i < twin::sources::NOISE_STEPS; ++i) {
            for (Index run = 0; run < runs_; ++run) {
                explain(run, trust == DECISIONS ? twin::symbol_fit::FORWARD_ITERATIONS : 0);
            }
            fit_noise();
        }
    }
    return columns_ > before;
}

bool Loop::hears_offset() const {
    Lanes steady{};
    Lanes energy{};
    for (Index v = 0; v < vectors_; ++v) {
        Pair sum{};
        for (Index run = 0; run < runs_; ++run) {
            const Lanes scale = inverse_root(noise(run, v));
            for (Index t = run * RUN; t < (run + 1) * RUN; ++t) {
                const Pair whitened = residual_[t][v] * scale;
                sum = sum + whitened;
                energy += whitened.power();
            }
        }
        steady += sum.power();
    }
    const auto [level, deviations] = twin::sources::OFFSET_LIMIT;
    return sum_of(steady) > (level + deviations / std::sqrt(real(antennas_))) * sum_of(energy);
}

void Loop::take_out(const Pair* unit, Pair* from) const {
    Pair inner{};
    for (Index v = 0; v < vectors_; ++v) {
        inner = plus_inner(inner, from[v], unit[v]);
    }
    const Pair share = Pair::of(-total_of(inner));
    for (Index v = 0; v < vectors_; ++v) {
        from[v] = plus_product(from[v], unit[v], share);
    }
}

// Leaves in `weights_` an orthonormal basis of these columns, whitened with a run's noise.
void Loop::find_basis(const Pair* columns, Index run) {
    for (Index c = 0; c < columns_; ++c) {
        for (Index v = 0; v < vectors_; ++v) {
            weights_[c][v] = columns[c * vectors_ + v] * inverse_root(noise(run, v));
        }
        for (Index j = 0; j < c; ++j) {
            take_out(weights_[j], weights_[c]);
        }
        const Lanes scale = splat(1 / std::sqrt(power_of(weights_[c]) * real(antennas_) + TINY));
        for (Index v = 0; v < vectors_; ++v) {
            weights_[c][v] = weights_[c][v] * scale;
        }
    }
}

// Whitens the first runs and takes the columns' span out of them. Gives the energy that is left.
float Loop::look_outside(const Rows<Pair>& seen, Index runs, bool keeps_levels) {
    Lanes energy{};
    for (Index run = 0; run < runs; ++run) {
        find_basis(held_[place(run, 0)], run);
        const float level = keeps_levels ? std::sqrt(mean_noise(run)) : 1;
        for (Index v = 0; v < vectors_; ++v) {
            const Lanes scale = inverse_root(noise(run, v)) * level;
            for (Index t = run * RUN; t < (run + 1) * RUN; ++t) {
                outside_[t][v] = seen[t][v] * scale;
            }
        }
        for (Index c = 0; c < columns_; ++c) {
            for (Index t = run * RUN; t < (run + 1) * RUN; t += LANES) {
                const Pair shares = inner_products(outside_[t], weights_[c], vectors_);
                for (Index i = 0; i < LANES; ++i) {
                    const Pair share{splat(-shares.re[i]), splat(-shares.im[i])};
                    for (Index v = 0; v < vectors_; ++v) {
                        outside_[t + i][v] =
                            plus_product(outside_[t + i][v], weights_[c][v], share);
                    }
                }
            }
        }
        for (Index i = 0; i < RUN * vectors_; ++i) {
            energy += outside_[run * RUN][i].power();
        }
    }
    return sum_of(energy);
}

// One step of the power method, from a waveform through its direction to a new waveform. Gives
// that one's energy.
float Loop::correlate_outside(Pair* direction, Complex* waveform, Index times) const {
    for (Index v = 0; v < vectors_; ++v) {
        std::array<Pair, 4> sums{};
        for (Index t = 0; t < times; t += 4) {
            in_step<4>([&](Index i) FEWBIT_INLINE {
                sums[i] = plus_inner(sums[i], outside_[t + i][v], Pair::of(waveform[t + i]));
            });
        }
        direction[v] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
    const float scale = 1 / std::sqrt(power_of(direction) * real(antennas_) + TINY);
    Lanes energy{};
    for (Index t = 0; t < times; t += LANES) {
        const Pair shares = inner_products(outside_[t], direction, vectors_) * splat(scale);
        shares.write(waveform + t, LANES);
        energy += shares.power();
    }
    return sum_of(energy);
}

bool Loop::hears_interferer(Complex* waveform, Trust trust) {
    const bool is_blind = trust != DECISIONS;
    const Index runs = trust == START ? std::min(runs_, twin::sources::FIRST_RUNS) : runs_;
    const float freedom = std::accumulate(counts_.data(), counts_.data() + runs, -real(columns_));
    const float spare = real(antennas_ - columns_);
    if (spare < 2 || freedom < twin::sources::FEWEST_SPARE) {
        return false;
    }
    const float energy = look_outside(trust == START ? samples_ : residual_, runs, is_blind);
    for (Index t = 0; t < times_; ++t) {
        waveform[t] = {chirp_.re[0][t], chirp_.im[0][t]};
    }
    Buffer<Pair> direction(vectors_);
    float strongest = 0;
    for (Index i = 0; i < twin::sources::POWER_STEPS; ++i) {
        strongest = correlate_outside(direction.data(), waveform, runs * RUN);
    }
    const float edge = 1 + std::sqrt(spare / freedom);
    const float bulk = (energy - strongest) / (spare - 1);
    const float margin = is_blind ? twin::sources::STRONG
                                  : twin::sources::EDGE_MARGIN[0] +
                                        twin::sources::EDGE_MARGIN[1] / std::sqrt(freedom);
    if (!(strongest > margin * edge * edge * bulk + TINY)) {
        return false;
    }
    float user_power = 0;
    for (Index k = 0; k < users_; ++k) {
        user_power += power_of(start_[k]) / real(users_);
    }
    if (trust == START &&
        strongest < twin::sources::LOUD * user_power * real(antennas_) * freedom) {
        return false;
    }
    if (is_blind) {
        listen_along(direction.data(), waveform);
        return true;
    }
    for (Index t = 0; t < times_; ++t) {
        waveform[t] *= std::sqrt(level_[t / RUN]);
    }
    return true;
}

void Loop::listen_along(Pair* direction, Complex* waveform) {
    const Index loudest = std::max_element(level_.data(), level_.data() + runs_) - level_.data();
    find_basis(start_[0], loudest);
    for (Index c = 0; c < columns_; ++c) {
        take_out(weights_[c], direction);
    }
    for (Index v = 0; v < vectors_; ++v) {
        direction[v] = direction[v] * inverse_root(noise(loudest, v));
    }
    for (Index t = 0; t < times_; t += LANES) {
        inner_products(samples_[t], direction, vectors_).write(waveform + t, LANES);
    }
}

// The new column is the regression of the samples on its waveform.
void Loop::add_source(const Complex* waveform, bool is_constant, Trust trust) {
    const Index explained = std::array{Index{0}, first_data_, stop_}[trust];
    const Index c = columns_;
    set_columns(c + 1);
    float energy = TINY;
    Pair* column = start_[c];
    std::fill_n(column, vectors_, Pair{});
    for (Index t = 0; t < times_; ++t) {
        energy += std::norm(waveform[t]);
        for (Index v = 0; v < vectors_; ++v) {
            const Pair& seen = t < explained ? residual_[t][v] : samples_[t][v];
            column[v] = plus_inner(column[v], seen, Pair::of(waveform[t]));
        }
    }
    for (Index v = 0; v < vectors_; ++v) {
        column[v] = column[v] * splat(1 / (is_constant ? energy : std::sqrt(energy * count_)));
        for (Index run = 0; run < runs_; ++run) {
            channel_[place(run, c)][v] = held_[place(run, c)][v] = column[v];
        }
    }
    has_offset_ = has_offset_ || is_constant;
    prior_mean_[c] = is_constant ? 1 : 0;
    prior_var_[c] = 1;
}

void Loop::separate_sources() {
    for (Index c = users_; c < columns_; ++c) {
        for (Index k = 0; k < users_ && prior_var_[c] > twin::sources::STEADY_VAR; ++k) {
            return_to_source(c, k);
            return_to_user(c, k);
        }
    }
}

Pair Loop::add_to_column(Index column, Index other, Complex score, float information) {
    const Pair* own = channel_[place(runs_ / 2, column)];
    const Pair* along = channel_[place(runs_ / 2, other)];
    Pair overlap{};
    for (Index v = 0; v < vectors_; ++v) {
        overlap = plus_inner(overlap, own[v], along[v]);
    }
    const float weight = 1 / (power_of(own) + TINY);
    const Pair share = Pair::of((score - weight * total_of(overlap)) /
                                (information + weight * power_of(along) * real(antennas_) + TINY));
    for (Index run = 0; run < runs_; ++run) {
        for (Index v = 0; v < vectors_; ++v) {
            Pair& entry = channel_[place(run, column)][v];
            entry = plus_product(entry, channel_[place(run, other)][v], share);
        }
    }
    return share;
}

void Loop::return_to_source(Index c, Index k) {
    const auto taken = [&](Index t) {
        return at_most((own_noise_[k] + load(mean_var_[k] + t)) / load(value_var_[k] + t),
                       twin::sources::MOST_TAKEN);
    };
    Pair score{};
    Lanes information{};
    for (Index t = 0; t < times_; t += LANES) {
        const Pair error = (value_.at(k, t) - mean_.at(k, t)) * phasor(k, t);
        score = plus_inner(score, error * (1 / load(value_var_[k] + t)), rotated_.at(c, t));
        information += rotated_.at(c, t).power() * (1 - taken(t)) / load(value_var_[k] + t);
        information += gram_.diagonal(k) * load(sent_var_[c] + t);
    }
    Complex leak{};
    for (Index run = 0; run < runs_; ++run) {
        leak += leaks_[run][k * most_columns_ + c];
    }
    const Pair share = add_to_column(c, k, total_of(score) - leak, sum_of(information));
    for (Index t = 0; t < times_; t += LANES) {
        rotated_.set(k, t, rotated_.at(k, t) - rotated_.at(c, t) * share * taken(t));
    }
}

void Loop::return_to_user(Index c, Index k) {
    Pair inner{};
    Lanes energy{};
    for (Index t = 0; t < times_; t += LANES) {
        inner = plus_inner(inner, rotated_.at(c, t) - Pair::of(prior_mean_[c]), rotated_.at(k, t));
        energy += rotated_.at(k, t).power() + load(sent_var_[k] + t);
    }
    const Pair share =
        add_to_column(k, c, total_of(inner) / prior_var_[c], sum_of(energy) / prior_var_[c]);
    for (Index t = 0; t < times_; t += LANES) {
        rotated_.set(c, t, rotated_.at(c, t) - rotated_.at(k, t) * share);
    }
}

void Loop::fit_sources() {
    for (Index c = users_; c < columns_; ++c) {
        Lanes total{};
        Lanes count{};
        Lanes energy{};
        Pair sum{};
        for (Index t = 0; t < times_; t += LANES) {
            const Lanes weight = load(&live_[t]) / (prior_var_[c] + load(value_var_[c] + t));
            total += weight;
            sum = sum + value_.at(c, t) * weight;
        }
        prior_mean_[c] = total_of(sum) / (sum_of(total) + TINY);
        for (Index t = 0; t < times_; t += LANES) {
            const Lanes noise = load(value_var_[c] + t);
            const Lanes root = load(&live_[t]) / (prior_var_[c] + noise);
            count += root * root;
            energy += root * root * ((value_.at(c, t) - Pair::of(prior_mean_[c])).power() - noise);
        }
        prior_var_[c] =
            std::max(sum_of(energy) / (sum_of(count) + TINY), twin::symbol_fit::LEAST_VARIANCE);
    }
}

} // namespace fewbit::tracking
