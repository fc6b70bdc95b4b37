// Arrays [K, M, F] of the layers' symbols. Here the lanes are subcarriers.
#pragma once

#include "core/pairs.hpp"
#include "ofdm/plan.hpp"

namespace fewbit::ofdm {

// Up to a vector of neighbouring elements, at one place in any such array. Further lanes read 0.
struct Elements {
    Index place, count;

    FEWBIT_INLINE Lanes operator()(const float* array) const {
        return load_first(array + place, count);
    }
    FEWBIT_INLINE Pair operator()(const Complex* array) const {
        return Pair::read(array + place, count);
    }
    // Arrays of many rows are more streams than a CPU follows by itself.
    template <class... Value> FEWBIT_INLINE void prefetch(const Value*... arrays) const {
        ((__builtin_prefetch(arrays + place), __builtin_prefetch(arrays + place + count / 2)), ...);
    }
    // One over a variance. It is finite in every lane.
    FEWBIT_INLINE Lanes per(const float* variances) const {
        return 1 / at_least((*this)(variances), TINY);
    }
    FEWBIT_INLINE void set(float* array, Lanes values) const {
        store_first(array + place, count, values);
    }
    FEWBIT_INLINE void set(Complex* array, const Pair& values) const {
        values.write(array + place, count);
    }
};

// Calls visit(elements) for a span of the row that starts at `start`.
template <class Visit>
FEWBIT_INLINE inline void for_elements(Index start, Span span, const Visit& visit) {
    Index f = span.first;
    for (; f + LANES <= span.stop; f += LANES) {
        visit(Elements{start + f, LANES});
    }
    if (f < span.stop) {
        visit(Elements{start + f, span.stop - f});
    }
}

// terms(elements) gives an array of vectors. This sums each over one symbol of a layer.
template <class Terms>
auto symbol_sums(const Plan& plan, Index layer, Index symbol, const Terms& terms) {
    decltype(terms(Elements{})) sums{};
    constexpr auto COUNT = std::tuple_size_v<decltype(sums)>;
    const Layer& own = plan.layers[layer];
    for_elements(plan.place(own.row, symbol), own.span, [&](Elements at) FEWBIT_INLINE {
        const auto found = terms(at);
        in_step<COUNT>([&](Index i) FEWBIT_INLINE { sums[i] += found[i]; });
    });
    std::array<float, COUNT> totals;
    std::ranges::transform(sums, totals.begin(), sum_of);
    return totals;
}

// The mean of each over a layer's data.
template <class Terms> auto data_means(const Plan& plan, Index layer, const Terms& terms) {
    const auto on_data = [&](Elements at) FEWBIT_INLINE {
        auto found = terms(at);
        const Lanes mask = at(plan.data_mask);
        for (Lanes& term : found) {
            term = mask > 0 ? term : Lanes{};
        }
        return found;
    };
    decltype(symbol_sums(plan, layer, 0, on_data)) means{};
    for (Index m = 0; m < plan.symbols; ++m) {
        if (plan.data_counts[layer][m] > 0) {
            const auto sums = symbol_sums(plan, layer, m, on_data);
            for (std::size_t i = 0; i < means.size(); ++i) {
                means[i] += sums[i] / plan.all_data[layer];
            }
        }
    }
    return means;
}

} // namespace fewbit::ofdm
