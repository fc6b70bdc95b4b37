// What is learned: perceptrons that set a network's coefficients, and tables over SNR.
#pragma once

#include <span>

#include "core/lanes.hpp"

namespace fewbit {

constexpr Index MAX_RATIOS = 16; // a perceptron's inputs
constexpr Index MAX_HIDDEN = 32;

// Rows of positive ratios or factors, padded to whole groups of rows and whole vectors.
class Table {
  public:
    Table(Index rows, Index columns);
    [[nodiscard]] float* operator[](Index row) { return &values_[row * stride_]; }
    [[nodiscard]] const float* operator[](Index row) const { return &values_[row * stride_]; }
    [[nodiscard]] Index stride() const { return stride_; }
    // Make the first row the mean of `count` rows of a table that is as wide.
    void set_mean(const Table& table, Index count);

  private:
    Index stride_;
    Floats values_;
};

class Dense {
  public:
    // weight [outputs, inputs] and bias [outputs]. Inputs are multiplied by `scale` first.
    Dense(const float* weight, const float* bias, Index inputs, Index outputs, float scale);
    [[nodiscard]] Index inputs() const { return inputs_; }
    [[nodiscard]] Index outputs() const { return outputs_; }
    // One group of rows.
    void apply(const float* in, Index in_stride, float* out, Index out_stride) const;

  private:
    Index inputs_, outputs_;
    Strips strips_; // for each strip of outputs: the bias, then a row for each input
};

// The twin of training's `Coefficients`: positive ratios to positive factors.
struct Perceptron {
    static constexpr std::array SCALES{0.15F, 0.15F, 0.05F}; // of each layer's input
    Dense first, second, last;

    void apply(const Table& ratios, Index rows, Table& factors) const;
};

// Positive parameters whose logarithms are interpolated over evenly spaced SNRs.
struct SnrTable {
    Floats logs; // [rows, columns]
    Index rows, columns;
    float lowest_db, highest_db;

    void read(float snr_db, float* values) const;
};

} // namespace fewbit
