// What P-DetNet and the refiner assume of the ADCs. It is the twin of training's
// networks/adc_models.py. Antennas are the lanes, and one lane stands for all where they are alike.
#pragma once

#include "core/likelihood.hpp"

namespace fewbit {

class AdcModel {
  public:
    static constexpr Index ANY_ADC_RATIOS = twin::adc_models::ANY_ADC_RATIOS;

    // `any_adc` is for the networks that take any ADC.
    AdcModel(bool any_adc, int bits, const Thresholds& thresholds);
    // For one block. `signal` is the variance of one real axis.
    void set(float step, float signal);

    [[nodiscard]] Index vectors() const { return round_up(adcs_, LANES) / LANES; }
    // Over the antennas, of of(v) for each vector v of them.
    template <class Of> [[nodiscard]] float mean(const Of& of) const {
        Lanes sum{};
        for (Index v = 0; v < vectors(); ++v) {
            sum += of(v) * first_lanes(adcs_ - v * LANES);
        }
        return sum_of(sum) / static_cast<float>(adcs_);
    }

    // The Fisher information of one code, where the input has noise of this variance.
    [[nodiscard]] Lanes information(Index v, Lanes noise) const;
    // One over the mean slope of the bracket whose sharpness is β.
    [[nodiscard]] Lanes width(Index v, Lanes beta) const;
    // Each antenna's channel error, over the mean of all.
    [[nodiscard]] Buffer<Lanes> error_shares(float noise) const;
    // What else the perceptrons are told: nothing, or ANY_ADC_RATIOS values.
    [[nodiscard]] std::array<float, ANY_ADC_RATIOS> ratios(float noise, Index users) const;

  private:
    [[nodiscard]] Lanes share_in_zones(Index v, Lanes noise) const;

    bool any_adc_, is_uniform_;
    int bits_;
    Index adcs_, count_, axes_;
    float step_ = 0, signal_ = 0;
    Buffer<Lanes> edges_; // [vectors, axes, count]
};

} // namespace fewbit
