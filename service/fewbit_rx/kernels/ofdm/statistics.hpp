// Means, and the thresholds of phy/statistics/false_alarms.py.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>
#include <span>

#include "core/lanes.hpp"

namespace fewbit::ofdm {

constexpr float as_float(Index count) { return static_cast<float>(count); }
constexpr double as_double(Index count) { return static_cast<double>(count); }

// Of term(i), for each i below `count`.
template <class Term> auto sum_over(Index count, const Term& term) {
    decltype(term(0) * 1) sum{};
    Index i = 0;
    // Each addition to the sum waits for the last, so terms are added among themselves first.
    for (; i + 4 <= count; i += 4) {
        sum += (term(i) + term(i + 1)) + (term(i + 2) + term(i + 3));
    }
    for (; i < count; ++i) {
        sum += term(i);
    }
    return sum;
}

template <class Term> auto mean_over(Index count, const Term& term) {
    return sum_over(count, term) / as_float(count);
}

inline float total_of(const Floats& values) {
    return sum_over(values.size(), [&](Index i) { return values[i]; });
}

// The values term(i), for each i below `count`.
template <class Term> auto tabulate(Index count, const Term& term) {
    Buffer<std::remove_cvref_t<decltype(term(0))>> found(count);
    for (Index i = 0; i < count; ++i) {
        found[i] = term(i);
    }
    return found;
}

// The index of the first largest value.
template <class Value> Index best_of(const Value* values, Index count) {
    return std::max_element(values, values + count) - values;
}

// A small matrix of numbers, which starts as zeros.
template <class Value = float> class Table {
  public:
    Table(Index rows, Index columns) : rows_(rows), columns_(columns), values_(rows * columns) {}
    template <class Term>
    Table(Index rows, Index columns, const Term& term) : Table(rows, columns) {
        set(term);
    }

    // Each entry becomes term(row, column).
    template <class Term> void set(const Term& term) {
        for (Index row = 0; row < rows_; ++row) {
            for (Index column = 0; column < columns_; ++column) {
                values_[row * columns_ + column] = term(row, column);
            }
        }
    }
    Value* operator[](Index row) { return &values_[row * columns_]; }
    const Value* operator[](Index row) const { return &values_[row * columns_]; }
    [[nodiscard]] Value row_mean(Index row) const {
        return mean_over(columns_, [&](Index column) { return (*this)[row][column]; });
    }
    [[nodiscard]] Value mean() const {
        return mean_over(rows_, [&](Index row) { return row_mean(row); });
    }

  private:
    Index rows_, columns_;
    Buffer<Value> values_;
};

// The value that a standard normal variable exceeds with this probability, by bisection.
inline float normal_threshold(double false_alarm) {
    double found = 0;
    for (int halving = -2; halving < 24; ++halving) {
        const double tried = found + std::ldexp(1, -halving);
        found = std::erfc(tried / std::numbers::sqrt2) / 2 > false_alarm ? tried : found;
    }
    return static_cast<float>(found);
}

// The same for the mean power of `count` complex normals, given the normal threshold.
inline float power_threshold(float count, float deviations) {
    const float variance = 1 / (9 * count);
    const float root = 1 - variance + deviations * std::sqrt(variance);
    return root * root * root;
}

} // namespace fewbit::ofdm
