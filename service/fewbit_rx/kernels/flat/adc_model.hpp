// What P-DetNet and the refiner assume of a uniform ADC. It is the twin of training's
// networks/adc_models.py, for antennas that are all alike.
#pragma once

#include <cmath>
#include <numbers>

#include "core/likelihood.hpp"

namespace fewbit {

class AdcModel {
  public:
    static constexpr Index ANY_ADC_RATIOS = twin::adc_models::ANY_ADC_RATIOS;

    AdcModel() = default;
    // `any_gain` is for the networks that take any ADC; `signal` is one real axis's variance.
    AdcModel(bool any_gain, int bits, float step, float signal)
        : any_gain_(any_gain), bits_(bits), step_(step), signal_(signal + 1e-6F) {}

    // The Fisher information of one code, where the input has noise of this variance.
    [[nodiscard]] float information(float noise) const {
        return any_gain_ ? share_in_zones(noise) / noise : 1 / (noise + step_ * step_ / 12);
    }

    // One over the mean slope of the bracket whose sharpness is β.
    [[nodiscard]] float width(float beta) const {
        const float deviation = LOGISTIC_SCALE / beta;
        return any_gain_ ? beta / information(deviation * deviation)
                         : bracket_width(beta, step_, bits_);
    }

    // What else the perceptrons are told: nothing, or ANY_ADC_RATIOS values.
    [[nodiscard]] std::array<float, ANY_ADC_RATIOS> ratios(float noise, Index users) const {
        if (!any_gain_) {
            return {};
        }
        const float unclipped = 1.3F * share_in_zones(signal_ / 16);
        const float crossed = 8 * share_in_zones(signal_ / 1024);
        return {unclipped * unclipped * unclipped, crossed * crossed, 1, signal_ / noise / 10,
                static_cast<float>(users) / 6};
    }

  private:
    static constexpr float LONE_ZONE = twin::adc_models::LONE_ZONE;
    static constexpr float LEAST_INFORMATION = twin::adc_models::LEAST_INFORMATION;

    [[nodiscard]] float share_in_zones(float noise) const {
        const float variance = signal_ + noise;
        const float lone = LONE_ZONE * std::sqrt(noise);
        const float inner = std::tanh(step_ / lone);
        const int last = (1 << (bits_ - 1)) - 1;
        float sum = last > 0 ? inner : 1; // the threshold at zero
        for (int index = 1; index <= last; ++index) {
            const float threshold = static_cast<float>(index) * step_;
            const float exponent = std::max(threshold * threshold / (-2 * variance), -30.0F);
            sum += std::exp(exponent) * (inner + (index < last ? inner : 1)); // and its negative
        }
        const float peak = 1 / std::sqrt(2 * std::numbers::pi_v<float> * variance);
        return sum * lone * peak + LEAST_INFORMATION;
    }

    bool any_gain_ = false;
    int bits_ = 1;
    float step_ = 0, signal_ = 0;
};

} // namespace fewbit
