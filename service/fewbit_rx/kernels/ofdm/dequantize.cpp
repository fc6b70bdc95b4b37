// The codes again, with the rebuilt signal for a prior. The twin is `dequantize` of
// ofdm/reference/front_end.py. Between its two FFTs, the state's spectrum holds the prior's
// samples.
#include "core/dequantize.hpp"

#include "ofdm/mantissas.hpp"
#include "ofdm/noise.hpp"
#include "ofdm/spectrum.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::front_end::FITTED_SAMPLES, twin::front_end::FEWEST_FITTED,
    twin::front_end::LEAST_THERMAL, twin::dequantize::LEAST_CURVATURE;
constexpr Index STEP = 4; // samples that are scored in step

// What the codes of one symbol say of its first samples, given their prior.
class Scorer {
  public:
    Scorer(const State& state, Index symbol, const Table<>& variance, Index count)
        : state_(state), symbol_(symbol), count_(count), scores_(round_up(count, STEP)),
          steps_(by_antenna(state.antennas, [&](Index n) { return state.step[n]; })),
          per_deviation_(by_antenna(state.antennas,
                                    [&](Index n) { return std::sqrt(2 / variance[n][symbol]); })) {}

    // Finds E[ξ] of each sample, for the prior means of one vector of antennas. It gives the mean
    // curvature of each antenna.
    Lanes score(Index vector, Rows means) {
        const Adc adc(state_.bits, steps_[vector]);
        const Lanes per_deviation = per_deviation_[vector];
        const std::uint8_t* const window = window_codes(state_, symbol_, vector);
        Lanes* const scores = scores_.data();
        const Index count = count_;
        Lanes curvatures{};
        const auto visit = [&](Index first, const auto& time_of) FEWBIT_INLINE {
            Adc::Parts<STEP> codes;
            Adc::Parts<STEP> centres;
            in_step<STEP>([&](Index i) FEWBIT_INLINE {
                codes[i] = codes_at(window, time_of(first + i));
                centres[i] = *means[time_of(first + i)];
            });
            const auto found = adc.moments(codes, centres, per_deviation);
            in_step<STEP>([&](Index i) FEWBIT_INLINE {
                scores[first + i] = found[i].first;
                curvatures += time_of(first + i) == first + i ? found[i].curvature() : Lanes{};
            });
        };
        Index first = 0;
        for (; first + STEP <= count; first += STEP) {
            visit(first, [](Index time) FEWBIT_INLINE { return time; });
        }
        if (first < count) {
            visit(first, [&](Index time) FEWBIT_INLINE { return std::min(time, count - 1); });
        }
        return at_least((curvatures + swapped(curvatures)) / as_float(2 * count), LEAST_CURVATURE);
    }

    [[nodiscard]] Lanes* scores() { return scores_.data(); }

  private:
    const State& state_;
    Index symbol_, count_;
    Recycled<Lanes> scores_;
    Vectors steps_, per_deviation_;
};

Rows prior_of(const State& state, Index symbol, Index vector) {
    return {state.spectrum.at(symbol, 0) + vector, state.vectors};
}

// The spectrum loses gains[n][symbol]·weights[bin] times what is unexplained, and is transformed.
void rebuild_symbol(const State& state, Index symbol, const Floats& weights, const Table<>& gains) {
    const Plan& plan = state.plan;
    const Index size = plan.size();
    const Index used = plan.subcarriers;
    const Index* const places = plan.places.data();
    const float scale = unitary_scale(plan);
    const Vectors own = by_antenna(state.antennas, [&](Index n) { return gains[n][symbol]; });
    const Rows spectrum = prior_of(state, symbol, 0);
    const Rows residual{state.residual.at(symbol, 0), state.vectors};
    for_signals(state, symbol, [&](const auto signals) {
        for (Index i = 0; i < size; ++i) {
            const Index place = places[i];
            const float weight = weights[i] * scale;
            const Rows unexplained = i < used ? residual : spectrum;
            signals.each([&](Index g, Lanes* samples) FEWBIT_INLINE {
                samples[place] = spectrum[i][g] * scale - own[g] * weight * unexplained[i][g];
            });
        }
        signals.each([&](Index, Lanes* samples) {
            plan.fft->inverse(samples);
            for (Index t = 0; t < std::ssize(state.derotation); ++t) {
                samples[t] = times(samples[t], std::conj(state.derotation[t]));
            }
        });
        signals.store();
    });
}

// Eq. 8. It gives the prior's own error, [N, M].
Table<> rebuild(const State& state, const Measured& noise) {
    const Plan& plan = state.plan;
    const Floats weights = tabulate(plan.size(), [&](Index i) { return 1 / noise.by_bin[i]; });
    const float used = sum_over(plan.subcarriers, [&](Index i) { return weights[i]; });
    const float unused =
        sum_in({plan.subcarriers, plan.size()}, [&](Index i) { return weights[i]; });
    const Table<> gains(state.antennas, plan.symbols, [&](Index n, Index m) {
        return as_float(plan.size()) / (used * noise.kept[n][m] + unused);
    });
    shift_centre(state, state.spectrum, state.dc_offset, 1);
    state.team.each(plan.symbols, [&](Index m) { rebuild_symbol(state, m, weights, gains); });
    const float mean_weight = (used + unused) / as_float(plan.size());
    return {state.antennas, plan.symbols, [&](Index n, Index m) {
                return noise.powers[n][m] * std::max(gains[n][m] * mean_weight - 1, 0.0F);
            }};
}

// [N, M]: the power of the normalised innovations.
Table<> innovations(const State& state, const Table<>& variance) {
    const Plan& plan = state.plan;
    const Index count =
        std::min(std::max(FITTED_SAMPLES / plan.symbols, FEWEST_FITTED), plan.size());
    Table<> found(state.antennas, plan.symbols);
    state.team.each(plan.symbols, [&](Index m) {
        Scorer scorer(state, m, variance, count);
        const Vectors powers = tabulate(state.vectors, [&](Index g) {
            const Lanes curvature = scorer.score(g, prior_of(state, m, g));
            const Lanes* scores = scorer.scores();
            return mean_over(count, [&](Index t) { return scores[t] * scores[t]; }) / curvature;
        });
        for (Index n = 0; n < state.antennas; ++n) {
            found[n][m] = of_antenna(powers.data(), n) / 2;
        }
    });
    return found;
}

void fit_variance(const State& state, Table<>& variance) {
    const float common = innovations(state, variance).mean();
    variance.set([&](Index n, Index m) { return refitted(variance[n][m], common); });
    const Table<> again = innovations(state, variance);
    const Floats own = tabulate(state.antennas, [&](Index n) { return again.row_mean(n); });
    variance.set([&](Index n, Index m) { return refitted(variance[n][m], own[n]); });
}

// Eq. 6, and the FFT.
void extrinsic_symbol(State& state, Index symbol, const Table<>& variance) {
    const Index size = state.plan.size();
    const float scale = unitary_scale(state.plan);
    const Vectors deviations =
        by_antenna(state.antennas, [&](Index n) { return std::sqrt(variance[n][symbol] / 2); });
    Scorer scorer(state, symbol, variance, size);
    Vectors curvatures(state.vectors);
    for_signals(state, symbol, [&](const auto& signals) {
        signals.each([&](Index g, Lanes* samples) {
            const Rows means = prior_of(state, symbol, g);
            curvatures[g] = scorer.score(g, means);
            const Lanes gain = deviations[g] / curvatures[g] * scale;
            const Lanes* const scores = scorer.scores();
            for (Index t = 0; t < size; ++t) {
                samples[t] = *means[t] * scale + gain * scores[t];
            }
        });
        signals.store_spectrum();
    });
    for (Index n = 0; n < state.antennas; ++n) {
        const float curvature = of_antenna(curvatures.data(), n) / 2;
        state.distortion[n][symbol] = variance[n][symbol] * (1 / curvature - 1);
    }
}

void take_codes(State& state, const Measured& noise, const Table<>& thermal) {
    const Index symbols = state.plan.symbols;
    const Table<> rebuilt = rebuild(state, noise);
    Table<> variance(state.antennas, symbols,
                     [&](Index n, Index m) { return thermal[n][m] + rebuilt[n][m]; });
    fit_variance(state, variance);
    for (Index n = 0; n < state.antennas; ++n) {
        state.thermal_noise[n] = mean_over(symbols, [&](Index m) {
            return std::max(variance[n][m] - rebuilt[n][m], LEAST_THERMAL * variance[n][m]);
        });
    }
    variance.set([&](Index n, Index m) { return variance[n][m] * state.tuning.prior_variance; });
    state.team.each(symbols, [&](Index m) { extrinsic_symbol(state, m, variance); });
    shift_centre(state, state.spectrum, state.dc_offset, -1);
}

} // namespace

std::vector<Span> find_residual(State& state) {
    const Plan& plan = state.plan;
    state.for_runs([&](const Run& run) {
        for (Index f = run.span.first; f < run.span.stop; ++f) {
            state.subtract_sent(f, state.residual.column(f));
        }
    });
    if (state.dc_offset.size() > 0) {
        const Vectors shift = steady_part(state, state.residual);
        shift_centre(state, state.spectrum, shift, -1);
        shift_centre(state, state.residual, shift, -1);
        for (Index g = 0; g < state.vectors; ++g) {
            state.dc_offset[g] += shift[g];
        }
    }
    state.team.each(plan.pilot_count(), [&](Index p) {
        std::copy_n(state.residual.at(plan.pilot_symbols[p], 0), plan.subcarriers * state.vectors,
                    state.pilot_residual.at(p, 0));
    });
    return survey_residual(state);
}

void dequantize(State& state) {
    const Plan& plan = state.plan;
    const Measured noise = measure(state);
    const Table<> rest = beyond_distortion(state, noise.powers);
    const Table<> thermal(state.antennas, plan.symbols, [&](Index n, Index m) {
        return std::max(rest[n][m], LEAST_THERMAL * state.distortion[n][m]);
    });
    if (state.bits > 0) {
        take_codes(state, noise, thermal);
    } else if (state.bins) {
        take_bins(state, noise, thermal);
    }
    std::copy_n(noise.by_bin.data(), plan.subcarriers, state.noise.by_bin.data());
    set_separable(state, noise.powers);
    add_tones(state);
    set_separable(state, Table<>(state.antennas, plan.symbols, [&](Index n, Index m) {
                      return rest[n][m] + state.distortion[n][m];
                  }));
}

} // namespace fewbit::ofdm
