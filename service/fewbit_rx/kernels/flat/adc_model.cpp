#include "flat/adc_model.hpp"

namespace fewbit {

using twin::adc_models::LEAST_INFORMATION;

AdcModel::AdcModel(bool any_adc, int bits, const Thresholds& thresholds)
    : any_adc_(any_adc), is_uniform_(thresholds.values == nullptr), bits_(bits),
      adcs_(thresholds.adcs), count_((Index{1} << bits) - 1), axes_(is_uniform_ ? 1 : 2),
      edges_(vectors() * axes_ * count_) {
    for (Index i = 0; i < edges_.size() && !is_uniform_; ++i) {
        edges_[i] = thresholds.from(i / (2 * count_) * LANES, i / count_ % 2, i % count_);
    }
}

void AdcModel::set(float step, float signal) {
    step_ = step;
    signal_ = signal + 1e-6F;
    for (Index i = 0; i < count_ && is_uniform_; ++i) {
        const Index above_zero = i - count_ / 2;
        edges_[i] = splat(static_cast<float>(above_zero) * step);
    }
}

Lanes AdcModel::information(Index v, Lanes noise) const {
    return any_adc_ ? share_in_zones(v, noise) / noise : 1 / (noise + step_ * step_ / 12);
}

Lanes AdcModel::width(Index v, Lanes beta) const {
    const Lanes deviation = LOGISTIC_SCALE / beta;
    return any_adc_ ? beta / information(v, deviation * deviation)
                    : splat(bracket_width(beta[0], step_, bits_));
}

Buffer<Lanes> AdcModel::error_shares(float noise) const {
    Buffer<Lanes> shares(vectors());
    for (Index v = 0; v < vectors(); ++v) {
        shares[v] = adcs_ == 1
                        ? splat(1)
                        : 1 / at_least(share_in_zones(v, splat(noise)), 100 * LEAST_INFORMATION);
    }
    const float usual = mean([&](Index v) { return shares[v]; });
    for (Index v = 0; v < vectors(); ++v) {
        shares[v] /= usual;
    }
    return shares;
}

std::array<float, AdcModel::ANY_ADC_RATIOS> AdcModel::ratios(float noise, Index users) const {
    if (!any_adc_) {
        return {};
    }
    const auto share = [&](float probe) {
        return mean([&](Index v) { return share_in_zones(v, splat(probe)); });
    };
    const float usual = share(noise);
    const float unevenness = mean([&](Index v) {
        const Lanes own = share_in_zones(v, splat(noise)) / usual;
        return own * own;
    });
    const float unclipped = 1.3F * share(signal_ / 16);
    const float crossed = 8 * share(signal_ / 1024);
    return {unclipped * unclipped * unclipped, crossed * crossed,
            (unevenness * unevenness) * (unevenness * unevenness), signal_ / noise / 10,
            static_cast<float>(users) / 6};
}

Lanes AdcModel::share_in_zones(Index v, Lanes noise) const {
    const Lanes per_variance = 1 / (signal_ + noise);
    const Lanes lone = twin::adc_models::LONE_ZONE * square_root(noise);
    const Lanes per_lone = 1 / lone;
    Lanes sum{};
    for (Index axis = 0; axis < axes_; ++axis) {
        const Lanes* edges = &edges_[(v * axes_ + axis) * count_];
        Lanes below = splat(1);
        for (Index i = 0; i < count_; ++i) {
            const Lanes above = i + 1 < count_
                                    ? hyperbolic_tangent((edges[i + 1] - edges[i]) * per_lone)
                                    : splat(1);
            sum += exponential(at_least(-0.5F * edges[i] * edges[i] * per_variance, -30)) *
                   (below + above);
            below = above;
        }
    }
    const Lanes peak = square_root(per_variance / (2 * std::numbers::pi_v<float>));
    return sum * lone * peak / static_cast<float>(2 * axes_) + LEAST_INFORMATION;
}

} // namespace fewbit
