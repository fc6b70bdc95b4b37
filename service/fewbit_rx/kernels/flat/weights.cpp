#include "flat/weights.hpp"

#include <algorithm>

#include "core/functions.hpp"
#include "core/products.hpp"

namespace fewbit {
namespace {
constexpr Index STRIP = WIDEST * LANES;
} // namespace

Table::Table(Index rows, Index columns)
    : stride_(round_up(columns, PAIR)), values_(round_up(rows, GROUP) * stride_) {}

void Table::set_mean(const Table& table, Index count) {
    for (Index column = 0; column < stride_; column += LANES) {
        Lanes sum{};
        for (Index row = 0; row < count; ++row) {
            sum += load(table[row] + column);
        }
        store(&values_[column], sum / static_cast<float>(count));
    }
}

Dense::Dense(const float* weight, const float* bias, Index inputs, Index outputs, float scale)
    : inputs_(inputs), outputs_(outputs), strips_(round_up(outputs, STRIP) / STRIP * (inputs + 1)) {
    for (Index output = 0; output < outputs; ++output) {
        Strip* rows = &strips_[output / STRIP * (inputs + 1)];
        const Index u = output % STRIP / LANES;
        rows[0][u][output % LANES] = bias[output];
        for (Index input = 0; input < inputs; ++input) {
            rows[input + 1][u][output % LANES] = scale * weight[output * inputs + input];
        }
    }
}

void Dense::apply(const float* in, Index in_stride, float* out, Index out_stride) const {
    for (Index first = 0; first < outputs_; first += PAIR) {
        const Strip* rows = &strips_[first / STRIP * (inputs_ + 1)];
        const Index pair = first % STRIP / LANES;
        Sums sums;
        for_each_sum<2>([&](Index r, Index u) { sums[r][u] = rows[0][pair + u]; });
        accumulate(sums, in, in_stride, 1, rows + 1, pair, inputs_);
        for_each_sum<2>(
            [&](Index r, Index u) { store(out + r * out_stride + first + u * LANES, sums[r][u]); });
    }
}

void Perceptron::apply(const Table& ratios, Index rows, Table& factors) const {
    using Layer = std::array<float, GROUP * MAX_HIDDEN>;
    Layer logs{};
    Layer hidden{};
    Layer further{};
    for (Index row = 0; row < rows; row += GROUP) {
        const auto for_each_vector = [&](Index width, const auto& visit) {
            for (Index r = 0; r < std::min(GROUP, rows - row); ++r) {
                for (Index column = 0; column < width; column += LANES) {
                    visit(r, column, r * MAX_HIDDEN + column);
                }
            }
        };
        for_each_vector(first.inputs(), [&](Index r, Index column, Index i) {
            const Lanes ratio = load(ratios[row + r] + column);
            store(&logs[i], logarithm(at_most(at_least(ratio, 1e-4F), 1e4F)));
        });
        first.apply(logs.data(), MAX_HIDDEN, hidden.data(), MAX_HIDDEN);
        for_each_vector(first.outputs(), [&](Index, Index, Index i) {
            store(&hidden[i], hyperbolic_tangent(load(&hidden[i])));
        });
        second.apply(hidden.data(), MAX_HIDDEN, further.data(), MAX_HIDDEN);
        for_each_vector(second.outputs(), [&](Index, Index, Index i) {
            store(&hidden[i], load(&hidden[i]) + hyperbolic_tangent(load(&further[i])));
        });
        last.apply(hidden.data(), MAX_HIDDEN, factors[row], factors.stride());
        for_each_vector(last.outputs(), [&](Index r, Index column, Index) {
            float* factor = factors[row + r] + column;
            store(factor, exponential(within(load(factor), 7)));
        });
    }
}

void SnrTable::read(float snr_db, float* values) const {
    const float share = (snr_db - lowest_db) / (highest_db - lowest_db);
    const float place = (share > 0 ? std::min(share, 1.0F) : 0) * static_cast<float>(rows - 1);
    const Index row = std::min(static_cast<Index>(place), rows - 2);
    const float beyond = place - static_cast<float>(row);
    const float* below = &logs[row * columns];
    for (Index i = 0; i < columns; ++i) {
        values[i] = std::exp(below[i] + beyond * (below[columns + i] - below[i]));
    }
}

} // namespace fewbit
