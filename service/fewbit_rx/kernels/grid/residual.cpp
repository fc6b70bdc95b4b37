// From a spectrum to the next prior's, in one pass.
#include <algorithm>

#include "grid/steps.hpp"

namespace fewbit {

void ResidualRemover::run() const {
    // Weights for I and Q side by side, and the stretches in which both indices count up by 1.
    Floats doubled(2 * size);
    for (Index i = 0; i < 2 * size; ++i) {
        doubled[i] = weights[i / 2];
    }
    std::vector<Index> edges{0};
    for (Index f = 1; f <= subcarriers; ++f) {
        if (f == subcarriers || bins[f] != bins[f - 1] + 1) {
            edges.push_back(f);
        }
    }
    Buffer<Complex> errors(size);
    for (Index row = 0; row < rows; ++row) {
        Complex* values = whole + row * size;
        std::copy_n(values, size, errors.data());
        for (std::size_t run = 1; run < edges.size(); ++run) {
            const Index first = edges[run - 1];
            std::copy_n(residual + row * subcarriers + first, edges[run] - first,
                        &errors[bins[first]]);
        }
        auto* parts = reinterpret_cast<float*>(values);
        const auto* error_parts = reinterpret_cast<const float*>(errors.data());
        const float factor = gain[row];
        for (Index i = 0; i < 2 * size; ++i) {
            parts[i] -= factor * doubled[i] * error_parts[i];
        }
    }
}

} // namespace fewbit
