#include "ofdm/phases.hpp"

#include "core/functions.hpp"

namespace fewbit::ofdm {
namespace {

constexpr double TURN = 2 * std::numbers::pi;
using twin::phases::WIDEST_OFFSET, twin::phases::USUAL_OFFSET, twin::phases::MOST_OFFSETS,
    twin::phases::OFFSETS_PER_CYCLE, twin::phases::STATES, twin::phases::JUMP,
    twin::phases::JUMP_NATS, twin::phases::WALKS, twin::phases::WALK_NATS,
    twin::phases::WALK_FALSE_ALARM, twin::phases::FREE_PHASE, twin::phases::STRETCH;
constexpr double MOST_PHASE_INFORMATION = twin::phases::INFORMATION_RANGE[1];
constexpr double SLOPE_VAR = TURN * EXPECTED_OFFSET * TURN * EXPECTED_OFFSET;

constexpr double square(double value) { return value * value; }
double wrapped(double angle) { return std::remainder(angle, TURN); }
double angle_of(Index state) { return wrapped(TURN * as_double(state) / STATES); }

// Of the path search. Each row has a value for each state.
struct Trellis {
    Table<> costs{STATES, STATES, [](Index from, Index to) {
                      const double gap = angle_of(to - from);
                      return static_cast<float>(JUMP_NATS * std::log1p(square(gap / JUMP)) +
                                                gap * gap);
                  }};
    // The cosine less 1 and the sine of the angle, and then of four times the angle.
    Table<> waves{4, STATES, [](Index row, Index state) {
                      const double angle = angle_of(row < 2 ? state : 4 * state);
                      return static_cast<float>(row % 2 == 0 ? std::cos(angle) - 1
                                                             : std::sin(angle));
                  }};
};

// Viterbi's search. It adds the unwrapped turns to `move`.
void add_likeliest_path(const Buffer<Evidence>& first, const Buffer<Evidence>& fourth,
                        Doubles& move) {
    static const Trellis TRELLIS;
    const Index symbols = move.size();
    Table<> totals(symbols, STATES);
    for (Index m = 0; m < symbols; ++m) {
        const std::array parts{first[m].real(), first[m].imag(), fourth[m].real(),
                               fourth[m].imag()};
        const float best = m == 0 ? 0 : totals[m - 1][best_of(totals[m - 1], STATES)];
        for (Index to = 0; to < STATES; to += LANES) {
            Lanes total = m == 0 ? Lanes{} : load(totals[m - 1] + to);
            for (Index from = 0; from < STATES && m > 0; ++from) {
                total = greatest(total, totals[m - 1][from] - load(TRELLIS.costs[from] + to));
            }
            const Lanes nats = sum_over(4, [&](Index i) {
                return static_cast<float>(parts[i]) * load(TRELLIS.waves[i] + to);
            });
            store(totals[m] + to, total - best + nats);
        }
    }
    Buffer<Index> path(symbols);
    for (Index m = symbols - 1; m >= 0; --m) {
        for (Index from = 0; from < STATES && m + 1 < symbols; ++from) {
            totals[m][from] -= TRELLIS.costs[path[m + 1]][from];
        }
        path[m] = best_of(totals[m], STATES);
    }
    double angle = 0;
    for (Index m = 0; m < symbols; ++m) {
        angle += angle_of(path[m] - (m == 0 ? 0 : path[m - 1]));
        move[m] += angle;
    }
}

// The posterior under one walk, and the evidence for that walk.
struct Walk {
    Doubles phases;
    double nats;
};

// For measurements about their level. Cholesky's factor solves for the weights.
Walk fit_walk(const Doubles& measured, const Doubles& information, const Doubles& lags,
              double walk) {
    const Index size = measured.size();
    const Table<double> prior(size, size, [&](Index i, Index j) {
        return FREE_PHASE + SLOPE_VAR * lags[i] * lags[j] + walk * as_double(std::min(i, j));
    });
    Table<double> factor(size, size);
    Doubles weights(size);
    double nats = walk > 0 ? -WALK_NATS : 0;
    for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j <= i; ++j) {
            const double left =
                prior[i][j] - sum_over(j, [&](Index k) { return factor[i][k] * factor[j][k]; });
            factor[i][j] =
                j < i ? left / factor[j][j] : std::sqrt(std::max(left, 0.0) + 1 / information[i]);
        }
        const double known = sum_over(i, [&](Index k) { return factor[i][k] * weights[k]; });
        weights[i] = (measured[i] - known) / factor[i][i];
        nats -= square(weights[i]) / 2 + std::log(factor[i][i]);
    }
    for (Index i = size - 1; i >= 0; --i) {
        for (Index k = i + 1; k < size; ++k) {
            weights[i] -= factor[k][i] * weights[k];
        }
        weights[i] /= factor[i][i];
    }
    const auto posterior = [&](Index i) {
        return sum_over(size, [&](Index j) { return prior[i][j] * weights[j]; });
    };
    return {tabulate(size, posterior), nats};
}

double weighted_mean(const double* values, const Doubles& weights) {
    return sum_over(weights.size(), [&](Index m) { return values[m] * weights[m]; }) /
           sum_over(weights.size(), [&](Index m) { return weights[m]; });
}

} // namespace

OffsetSearch::OffsetSearch(double duration, double per_cycle)
    : count_(std::min(static_cast<Index>(WIDEST_OFFSET * duration * per_cycle) + 1, MOST_OFFSETS)),
      spacing_(WIDEST_OFFSET / as_double(count_)), nats_(round_up(size(), LANES) / LANES) {}

void OffsetSearch::add(Evidence evidence, double lag) {
    if (evidence == Evidence{}) {
        return;
    }
    const Evidence step = std::polar(1.0, -TURN * spacing_ * lag);
    Evidence power = 1;
    Pair terms{};
    for (int lane = 0; lane < LANES; ++lane, power *= step) {
        terms.re[lane] = static_cast<float>(power.real());
        terms.im[lane] = static_cast<float>(power.imag());
    }
    evidence *= std::polar(1.0, -TURN * offset(0) * lag);
    for (Index i = 0; i < nats_.size(); ++i, evidence *= power) {
        nats_[i] += (terms * Pair::of(static_cast<Complex>(evidence))).re;
    }
}

void search_phases(const Evidence* first, const Evidence* fourth, std::span<const double> times,
                   double* phases) {
    const Index symbols = std::ssize(times);
    const Doubles weights =
        tabulate(symbols, [&](Index m) { return std::abs(first[m]) + LEAST_PHASE_INFORMATION; });
    const double anchor = weighted_mean(times.data(), weights);
    OffsetSearch search(times.back() - times.front(), OFFSETS_PER_CYCLE);
    for (Index m = 0; m < symbols; ++m) {
        search.add(first[m], times[m] - anchor);
        search.add(fourth[m], 4 * (times[m] - anchor));
    }
    const Doubles nats = tabulate(search.size(), [&](Index i) {
        const double offset = search.offset(i);
        return search.nats(i) - square(offset / EXPECTED_OFFSET) / 2 -
               std::log(static_cast<float>(1 + square(offset / USUAL_OFFSET)));
    });
    const double offset = search.offset(best_of(nats.data(), nats.size()));
    Doubles move = tabulate(symbols, [&](Index m) { return TURN * offset * (times[m] - anchor); });
    const auto moved = [&](const Evidence* evidence, double order) {
        return tabulate(symbols,
                        [&](Index m) { return evidence[m] * std::polar(1.0, -order * move[m]); });
    };
    add_likeliest_path(moved(first, 1), moved(fourth, 4), move);
    const Buffer<Evidence> once = moved(first, 1);
    const Buffer<Evidence> fourfold = moved(fourth, 4);
    Doubles information(symbols);
    for (Index m = 0; m < symbols; ++m) {
        const double slope = once[m].imag() + 4 * fourfold[m].imag();
        phases[m] += move[m] + slope / (weights[m] + square(4) * std::abs(fourfold[m]));
        information[m] =
            std::max(once[m].real(), 0.0) + square(4) * std::max(fourfold[m].real(), 0.0);
    }
    smooth_phases(phases, information.data(), times);
}

// NOLINTNEXTLINE(misc-no-recursion): it halves a long frame
void smooth_phases(double* phases, const double* information, std::span<const double> times) {
    static const float DEVIATIONS = normal_threshold(WALK_FALSE_ALARM);
    const Index size = std::ssize(times);
    if (size > STRETCH) {
        smooth_phases(phases, information, times.first(size / 2));
        smooth_phases(phases + size / 2, information + size / 2, times.subspan(size / 2));
        return;
    }
    const Doubles weights = tabulate(size, [&](Index m) {
        return std::clamp(information[m], LEAST_PHASE_INFORMATION, MOST_PHASE_INFORMATION);
    });
    const auto weighted_sum = [&](const auto& term) {
        return sum_over(size, [&](Index m) { return weights[m] * term(m); });
    };
    const double level = weighted_mean(phases, weights);
    const double centre = weighted_mean(times.data(), weights);
    const Doubles measured = tabulate(size, [&](Index m) { return phases[m] - level; });
    const double slope =
        weighted_sum([&](Index m) { return (times[m] - centre) * measured[m]; }) /
        (weighted_sum([&](Index m) { return square(times[m] - centre); }) + 1 / SLOPE_VAR);
    Walk best{tabulate(size, [&](Index m) { return slope * (times[m] - centre); }),
              -std::numeric_limits<double>::infinity()};
    const double misfit =
        weighted_sum([&](Index m) { return square(measured[m] - best.phases[m]); });
    if (misfit >= as_double(size) * power_threshold(as_float(size) / 2, DEVIATIONS)) {
        const double middle = mean_over(size, [&](Index m) { return times[m]; });
        const Doubles lags = tabulate(size, [&](Index m) { return times[m] - middle; });
        for (const double walk : WALKS) {
            if (Walk tried = fit_walk(measured, weights, lags, walk); tried.nats > best.nats) {
                best = std::move(tried);
            }
        }
    }
    for (Index m = 0; m < size; ++m) {
        phases[m] = level + best.phases[m];
    }
}

} // namespace fewbit::ofdm
