// The loop's steps on an OFDM grid, where each lane is a subcarrier. ofdm/steps.py has a NumPy
// twin of each, which says what it computes.
#pragma once

#include "core/propagation.hpp"

namespace fewbit {

// [rows, columns, F], contiguous along F.
template <class Value> struct Stack {
    Value* values;
    Index row_step, column_step;

    [[nodiscard]] Value* at(Index row, Index column) const {
        return values + row * row_step + column * column_step;
    }
};

// out = left @ right on each subcarrier, or base - left @ right.
struct Products {
    Index rows, inner, columns, subcarriers;
    Stack<const Complex> left, right;
    Stack<const Complex> base; // its values may be null
    bool conjugate;            // the left one
    Complex* out;              // [rows, columns, F]

    void run() const;
};

// Rows of subcarriers to their coefficients in a band's basis, or back.
struct BandRows {
    Index rows, dimensions, subcarriers;
    const float* basis;  // [D, F]
    const Complex* ramp; // [F]
    const Complex* in;
    Complex* out;
    Index in_step, out_step; // from row to row

    void run(bool expanding) const;
};

// (I + matrix)⁻¹, of positive semidefinite matrices.
struct Inverter {
    Index count, size;
    const Complex* matrices; // [count, size, size], as is `out`
    Complex* out;

    void run() const;
};

// On the subcarriers from `first` to `stop`. See `Mixture` for the inputs.
struct GridEqualizer {
    Index users, symbols, subcarriers, first, stop, terms, iterations;
    float damping;
    const Complex* grams;      // [terms, K, K, F]
    const float* gram_weights; // [terms, M]
    const Complex* matched;    // [K, M, F], as are the priors and the four results
    const Complex* prior_mean;
    const float* prior_var;
    const Complex* phasors;     // [K, M]
    const std::int32_t* depths; // [K]
    const float* noise_scale;   // [K]
    Equalized out;

    void run() const;
};

struct ResidualRemover {
    Index rows, size, subcarriers;
    Complex* spectrum;        // [rows, size]
    const Complex* residual;  // [rows, F]
    const std::int64_t* bins; // [F], each below `size`
    const float* weights;     // [size]
    const float* gain;        // [rows]

    void run() const;
};

// Symbols and a decoder's LLRs to soft symbols.
struct BitDenoiser {
    Index count, depth;
    const Complex* values; // [R], as are the next one and the results
    const float* noise_var;
    const float* priors; // [R, 2·depth]
    Complex* mean;
    float* variance;

    void run() const;
};

// One user's symbols to LLRs.
struct Demapper {
    Index count, depth, width;
    float tail;
    const Complex* values;  // [R]
    const float* noise_var; // [R]
    float* llr;             // [R, width]

    void run() const;
};

} // namespace fewbit
