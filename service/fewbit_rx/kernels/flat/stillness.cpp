#include "flat/stillness.hpp"

#include <numeric>

#include "core/pairs.hpp"

namespace fewbit {
namespace {

namespace stillness = twin::stillness;
using stillness::SEGMENT;
static_assert(STRETCH % SEGMENT == 0 && SEGMENT % LANES == 0);

float allowed(const std::array<float, 2>& terms, float deviation) {
    return terms[0] + terms[1] * deviation;
}

// The squared deviations of so many values from their mean.
float spread(Lanes squares, float sum, float count) {
    return std::max(sum_of(squares) - sum * sum / count, 0.0F);
}

} // namespace

Stillness::Stillness(Index users, Index depth, Index times)
    : users_(users), depth_(depth), times_(times), runs_(round_up(times, SEGMENT) / SEGMENT),
      sums_(users), turns_(users * runs_), errors_(users * runs_) {}

void Stillness::add(SoftRows& rows, Index first, Index count) {
    for (Index k = 0; k < users_; ++k) {
        Sums sums = first > 0 ? sums_[k] : Sums{};
        for (Index start = 0; start < count; start += SEGMENT) {
            Lanes turns{};
            Lanes errors{};
            for (Index t = start; t < std::min(start + SEGMENT, count); t += LANES) {
                const auto there = lane_numbers() < static_cast<float>(count - t);
                const auto read = [&](const float* row) { return there ? load(row + t) : Lanes{}; };
                const Pair value{read(rows.value(2 * k)), read(rows.value(2 * k + 1))};
                const Pair mean{read(rows.mean(2 * k)), read(rows.mean(2 * k + 1))};
                const Lanes turn = value.im * mean.re - value.re * mean.im;
                const Pair linear{read(rows.linear(2 * k)), read(rows.linear(2 * k + 1))};
                const Lanes variance = read(rows.variance(2 * k)) + read(rows.variance(2 * k + 1));
                const Lanes error = (value - mean).power() + variance;
                turns += turn;
                errors += error;
                sums.noise += read(rows.value_var(k));
                sums.turn_power += turn * turn;
                sums.error_power += error * error;
                sums.power += mean.power() + variance;
                sums.linear_power += linear.power();
                sums.product += linear.re * mean.re + linear.im * mean.im;
                sums.harmonic.add(value);
                sums.linear_harmonic.add(linear);
                sums.mean = sums.mean + mean;
            }
            turns_[k * runs_ + (first + start) / SEGMENT] = sum_of(turns);
            errors_[k * runs_ + (first + start) / SEGMENT] = sum_of(errors);
        }
        sums_[k] = sums;
    }
}

// Of a series of sums, whose terms have this summed variance.
float Stillness::drift(const float* series, float variance) const {
    const auto times = static_cast<float>(times_);
    const float usual = std::accumulate(series, series + runs_, 0.0F) * (SEGMENT / times);
    float ahead = 0;
    float energy = 0;
    for (Index run = 0; run + 1 < runs_; ++run) {
        ahead += series[run] - usual;
        energy += ahead * ahead;
    }
    return energy * SEGMENT / (times * variance + twin::arrays::TINY);
}

float Stillness::harmonic_doubt(float noise, bool is_linear) const {
    const auto times = static_cast<float>(times_);
    const float expected = stillness::HARMONICS[depth_ - 1] * times;
    const auto off_scale = [&](float sum, float variance, float due, float ratio) {
        const float lack = due / ratio - sum;
        return (is_linear ? lack : std::max(lack, sum - due * ratio)) / std::sqrt(variance);
    };
    const float ratio =
        (1 + stillness::SOFT_EXCESS * noise * noise) *
        (is_linear ? stillness::LINEAR_RATIOS[depth_ - 1] : stillness::HARMONIC_RATIO);
    const float own_ratio = is_linear ? ratio : stillness::OWN_RATIOS[depth_ - 1];
    float doubt = 0;
    float total = 0;
    float total_variance = 0;
    for (Index k = 0; k < users_; ++k) {
        const Sums& sums = sums_[k];
        const Harmonic& own = is_linear ? sums.linear_harmonic : sums.harmonic;
        const double gain = is_linear ? sums.linear_gain() : 1;
        const double scale = 1 / std::max<double>(gain * gain * gain * gain, twin::arrays::TINY);
        const bool is_steady = std::norm(Complex(sum_of(sums.mean.re), sum_of(sums.mean.im)) /
                                         times) > stillness::STEADY_POWER;
        const double scatter = scale * scale * spread(own.squares, sum_of(own.sum), times);
        const float sum = is_steady ? expected : static_cast<float>(scale * sum_of(own.sum));
        const float variance =
            std::max(is_steady ? 0 : static_cast<float>(scatter), stillness::LEAST_SCATTER * times);
        total += sum;
        total_variance += variance;
        doubt = std::max(doubt,
                         off_scale(sum, variance, expected, own_ratio) / stillness::OWN_DEVIATIONS);
    }
    const float due = expected * static_cast<float>(users_);
    return std::max(doubt,
                    off_scale(total, total_variance, due, ratio) / stillness::COMMON_DEVIATIONS);
}

void Stillness::conclude(float* figures) const {
    const auto times = static_cast<float>(times_);
    const auto users = static_cast<float>(users_);
    Floats common(2 * runs_);         // the turns, and then the errors
    std::array<float, 2> variances{}; // likewise
    float doubt = 0;
    float own_drift = 0;
    float mean_noise = 0;
    float linear_share = 0; // the users' mean of 1 / (1 + error)
    for (Index k = 0; k < users_; ++k) {
        const Sums& sums = sums_[k];
        const float* turns = &turns_[k * runs_];
        const float* errors = &errors_[k * runs_];
        const float noise = sum_of(sums.noise) / times + twin::arrays::TINY;
        const float usual = noise * (1 + stillness::SOFT_EXCESS * noise);
        const float turn = std::accumulate(turns, turns + runs_, 0.0F);
        const float error = std::accumulate(errors, errors + runs_, 0.0F);
        const float turn_var = spread(sums.turn_power, turn, times);
        for (Index run = 0; run < runs_; ++run) {
            common[run] += turns[run] / noise;
            common[runs_ + run] += errors[run] / usual;
        }
        variances[0] += turn_var / (noise * noise);
        variances[1] += spread(sums.error_power, error, times) / (usual * usual);
        mean_noise += noise / users;
        const float gain = sums.linear_gain();
        const float linear_error =
            sum_of(sums.linear_power) / (gain * gain + twin::arrays::TINY) - sum_of(sums.power);
        linear_share += 1 / (1 + std::max(linear_error / times, 0.0F)) / users;
        own_drift += drift(turns, turn_var);
        doubt = std::max(
            {doubt, error / usual / times / allowed(stillness::USER_LIMIT, 1 / std::sqrt(times)),
             std::abs(turn) / times / allowed(stillness::TURN_LIMIT, std::sqrt(noise / times))});
        figures[1 + k] = 1 / std::max(error / times, noise);
    }
    const float felt = stillness::FELT_DRIFT * times * users;
    const float* errors = &common[runs_];
    const auto last = static_cast<float>(times_ - (runs_ - 1) * SEGMENT);
    for (Index run = 0; run < runs_; ++run) {
        const float count = users * (run + 1 < runs_ ? SEGMENT : last);
        doubt = std::max(doubt, errors[run] / count /
                                    allowed(stillness::BURST_LIMIT, 1 / std::sqrt(count)));
    }
    const float all_errors = std::accumulate(errors, errors + runs_, 0.0F);
    const float linear_noise =
        mean_noise * (1 + stillness::SOFT_EXCESS * mean_noise) + stillness::LINEAR_FLOOR;
    const float linear_misfit = depth_ == 1 ? (1 / linear_share - 1) / linear_noise : 0;
    figures[0] = std::max(
        {doubt, drift(common.data(), variances[0]) / (stillness::DRIFT_LIMIT + felt),
         drift(errors, variances[1]) / (stillness::DRIFT_LIMIT + felt / 2),
         own_drift / (stillness::DRIFT_LIMIT + (users - 1) * stillness::DRIFT_A_USER + felt),
         all_errors / (times * users) /
             allowed(stillness::NOISE_LIMIT, 1 / std::sqrt(times * users)),
         linear_misfit / allowed(stillness::LINEAR_LIMIT, 1 / std::sqrt(times * users)),
         harmonic_doubt(mean_noise, false), harmonic_doubt(mean_noise, true)});
}

} // namespace fewbit
