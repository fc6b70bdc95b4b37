#include "core/fixed_products.hpp"

#include <cstring>

namespace fewbit {

void FixedMultiplier::set(const Matrix& matrix) {
    constexpr float TINY = 1e-20F;
    Lanes widest{}; // the square of the largest row's norm, or of twice the largest entry
    for (Index row = 0; row < stride_; row += LANES) {
        Lanes norm{};
        for (Index column = 0; column < columns_; ++column) {
            const Lanes a = load(matrix.real(column) + row);
            const Lanes b = load(matrix.imag(column) + row);
            norm += a * a + b * b;
            widest = greatest(widest, 4.01F * (a * a + b * b));
        }
        widest = greatest(widest, norm);
    }
    reach_ = std::sqrt(greatest_of(widest)) + TINY;
    for (Index column = 0; column < columns_; ++column) {
        set_planes(matrix, column, FIXED_ONE / (INPUT_SCALE * reach_), 0);
        Lanes largest{};
        float heaviest = TINY;
        for (Index first = 0; first < stride_; first += CHUNK) {
            Lanes sum{};
            for (Index row = first; row < std::min(first + CHUNK, stride_); row += LANES) {
                const Lanes size = magnitude(load(matrix.real(column) + row)) +
                                   magnitude(load(matrix.imag(column) + row));
                sum += size;
                largest = greatest(largest, size);
            }
            heaviest = std::max(heaviest, sum_of(sum) * (ADJOINT_RANGE / FIXED_ONE));
        }
        const float scale = HEADROOM / std::max(heaviest, greatest_of(largest));
        set_planes(matrix, column, scale, 3 * plane_);
        units_[column] = FIXED_ONE / scale;
    }
}

void FixedMultiplier::set_planes(const Matrix& matrix, Index column, float scale, Index first) {
    for (Index row = 0; row < stride_; row += LANES) {
        const Lanes a = scale * load(matrix.real(column) + row);
        const Lanes b = scale * load(matrix.imag(column) + row);
        Index offset = first + column * stride_ + row;
        for (const Lanes plane : {a, -(a + b), b - a}) {
            const Shorts twice = rounded(plane, plane);
            std::memcpy(&planes_[offset], &twice, sizeof twice);
            offset += plane_;
        }
    }
}

} // namespace fewbit
