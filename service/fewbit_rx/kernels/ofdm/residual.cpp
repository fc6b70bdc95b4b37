// From a spectrum to the next prior's, in one pass.
#include <algorithm>

#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

void subtract(float* values, const float* errors, const float* weights, float gain, Index count) {
    for (Index i = 0; i < count; i += LANES) {
        const Lanes error = load_first(weights + i, count - i) * load_first(errors + i, count - i);
        store_first(values + i, count - i, load_first(values + i, count - i) - gain * error);
    }
}

} // namespace

void ResidualRemover::run() const {
    // Stretches of bins that are unused, or whose subcarriers count up with them.
    constexpr Index UNUSED = -1;
    Buffer<Index> source(size);
    std::fill_n(source.data(), size, UNUSED);
    for (Index f = 0; f < subcarriers; ++f) {
        source[bins[f]] = f;
    }
    std::vector<Index> edges{0};
    for (Index bin = 1; bin <= size; ++bin) {
        const Index last = source[bin - 1];
        if (bin == size || source[bin] != (last == UNUSED ? UNUSED : last + 1)) {
            edges.push_back(bin);
        }
    }
    Floats doubled(2 * size); // for I and Q side by side
    for (Index i = 0; i < 2 * size; ++i) {
        doubled[i] = weights[i / 2];
    }
    for (Index row = 0; row < rows; ++row) {
        for (std::size_t run = 1; run < edges.size(); ++run) {
            const Index first = edges[run - 1];
            Complex* values = spectrum + row * size + first;
            const Complex* errors =
                source[first] == UNUSED ? values : residual + row * subcarriers + source[first];
            subtract(reinterpret_cast<float*>(values), reinterpret_cast<const float*>(errors),
                     &doubled[2 * first], gain[row], 2 * (edges[run] - first));
        }
    }
}

} // namespace fewbit
