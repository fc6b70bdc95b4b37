// An OFDM plan, and the arrays that it points into.
#pragma once

#include "binding/arrays.hpp"
#include "ofdm/state.hpp"

namespace fewbit {

struct HeldPlan {
    ofdm::Plan plan{};
    std::vector<nb::ndarray<nb::ro>> arrays;

    // As `shaped`, for an array that must live as long as the plan.
    template <class Value>
    const Value* hold(const In<Value>& array, const char* name,
                      std::initializer_list<Index> shape) {
        arrays.emplace_back(array);
        return shaped(array, name, shape);
    }

    // As `shaped`, for an array [K, M, F].
    template <class Value> Value* grid(const Contiguous<Value>& array, const char* name) const {
        return shaped(array, name, {plan.rows, plan.symbols, plan.subcarriers});
    }
};

void check_bins(const ofdm::Plan& plan);

using AnySamples = const nb::ndarray<nb::ro, nb::ndim<3>, nb::device::cpu>&;

// Checks the samples [N, S, 2], the advances [M] and the ADC's tables, and gives the step itself.
std::function<void(ofdm::State&)> observer(const ofdm::Plan& plan, Index antennas, int bits,
                                           AnySamples samples, const In<std::int64_t>& advances,
                                           Index advance, const In<double>& tables);

inline bool lies_within(ofdm::Span span, ofdm::Span whole) {
    return whole.first <= span.first && span.first < span.stop && span.stop <= whole.stop;
}

} // namespace fewbit
