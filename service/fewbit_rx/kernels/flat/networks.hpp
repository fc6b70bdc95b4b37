// The flat-fading networks. Each is the twin of a module in training's `networks`, which says
// what it computes and why.
#pragma once

#include <memory>

#include "core/thresholds.hpp"
#include "flat/detector.hpp"
#include "flat/weights.hpp"

namespace fewbit {

struct PDetNet {
    static constexpr Index RATIOS =
        twin::p_detnet::RATIOS; // then the ADC's, and then one for each stage
    static constexpr Index USER_FACTORS = twin::p_detnet::USER_FACTORS; // in each layer
    static constexpr Index CLIPPING_FACTORS =
        twin::p_detnet::CLIPPING_FACTORS; // more, in the network for any ADC
    struct Layer {
        Index stage;
        bool fresh; // it computes the likelihood's gradient from the samples
        float annealing;
    };

    int bits;
    Index depth;
    std::vector<Layer> layers;
    std::vector<float> stiffness; // of each stage
    Perceptron regularizer, per_user, per_block;
    bool any_adc; // it was trained for every gain, and not only for gain control's

    [[nodiscard]] Index factors() const { return USER_FACTORS + (any_adc ? CLIPPING_FACTORS : 0); }

    // The detector refers to this network, to h and to the thresholds, which must outlive it.
    [[nodiscard]] std::unique_ptr<Detector> prepare(const Channels& h, std::span<const Noise> noise,
                                                    const Thresholds& thresholds) const;
};

struct FbmDetNet {
    int bits;
    Index depth;
    SnrTable table; // β, each layer's step, then each layer's ramp

    [[nodiscard]] std::unique_ptr<Detector> prepare(const Channels& h, const float* snr_db,
                                                    const float* step) const;
};

// Complex [K, T], contiguous.
struct Pilot {
    const Complex* values;
    Index users, times;
};

struct FbmCeNet {
    SnrTable table; // β, then each layer's step

    // h is [B, N, K].
    void estimate(const Codes& codes, const Pilot& pilot, const float* snr_db, const float* step,
                  Complex* h) const;
};

struct Refiner {
    static constexpr Index RATIOS = twin::refiner::RATIOS;
    struct Evidence {
        Codes pilot_codes, data_codes;
        Pilot pilot;
        const float* mean_rows;     // [B, 2K, T]
        const float* variance_rows; // [B, 2K, T]
        Thresholds thresholds;
    };
    struct Result {
        Complex* h;         // [B, N, K]
        Complex* h_detect;  // [B, N, K]
        float* h_error_var; // [B]
        float* llr_scale;   // [B]
    };

    std::vector<float> annealing; // of each layer
    Perceptron per_user, per_block;
    bool any_adc;

    void refine(const Evidence& evidence, const Channels& h, std::span<const Noise> noise,
                const Result& result) const;
};

// Channel and SNR estimation by expectation propagation. It has no weights.
struct EpEstimator {
    struct Result {
        Complex* h;           // [B, N, K]
        float* h_error_var;   // [B]
        float* noise_var;     // [B]
        float* amplitude_var; // [B]
    };

    Pilot modes;          // with orthogonal rows
    const Complex* basis; // [K, K], unitary: modes = basis·pilot
    float unit_step;      // of gain control, which a step of 0 stands for
    bool learn_noise;

    void estimate(const Codes& codes, const float* noise_var, const float* step,
                  const Result& result) const;
};

} // namespace fewbit
