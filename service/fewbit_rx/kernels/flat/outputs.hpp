// Bits and LLRs out: from a detector's rows to the arrays of a reply.
#pragma once

#include "core/functions.hpp"
#include "core/matrices.hpp"

namespace fewbit {

// Symbol times that are detected, then written out, together: whole tiles, and whole bytes.
constexpr Index STRETCH = 192;
constexpr Index MAX_DEPTH = 3; // bits on one axis of a symbol

// One stretch of one block, as real rows: row 2k is user k's I, and row 2k + 1 its Q.
class SoftRows {
  public:
    SoftRows(Index users, Index depth)
        : users_(users), depth_(depth), values_((PLANES + depth) * 2 * users * STRETCH) {}
    [[nodiscard]] Index users() const { return users_; }
    [[nodiscard]] Index depth() const { return depth_; }
    [[nodiscard]] float* mean(Index row) { return plane(0, row); }
    [[nodiscard]] float* variance(Index row) { return plane(1, row); }
    // P-DetNet's symbol plus noise, with the others taken out; and by user, that noise's power.
    [[nodiscard]] float* value(Index row) { return plane(2, row); }
    [[nodiscard]] float* value_var(Index user) { return plane(3, user); }
    // Its first layer's estimate, which no decision has touched yet. Each user's has its own scale.
    [[nodiscard]] float* linear(Index row) { return plane(4, row); }
    // Negative for a 1. A detector without LLRs gives the distance from the bit's edge.
    [[nodiscard]] float* llr(Index bit, Index row) { return plane(PLANES + bit, row); }

  private:
    static constexpr Index PLANES = 5; // before those of the LLRs

    float* plane(Index index, Index row) { return &values_[(index * 2 * users_ + row) * STRETCH]; }

    Index users_, depth_;
    Floats values_;
};

// Contiguous arrays of `times` symbol times, to be written from `first` on. Any may be null.
struct Outputs {
    Index times = 0;
    Index first = 0;                     // a multiple of 4
    const float* llr_scale = nullptr;    // [B]
    Complex* symbols = nullptr;          // [B, K, T]
    std::uint8_t* bits = nullptr;        // [B, K, T, Q]
    std::uint8_t* packed_bits = nullptr; // [B, K, ⌈TQ/8⌉]
    float* llr = nullptr;                // [B, K, T, Q]
    std::int8_t* llr8 = nullptr;         // [B, K, T, Q]
    // These hold the first S of the detected times, wherever those go in the others.
    Index row_times = 0;
    float* mean_rows = nullptr;      // [B, 2K, S]
    float* variance_rows = nullptr;  // [B, 2K, S]
    float* llr_rows = nullptr;       // [B, Q/2, 2K, S], never scaled
    float* value_rows = nullptr;     // [B, 2K, S]
    float* value_var_rows = nullptr; // [B, K, S]
    float* linear_rows = nullptr;    // [B, 2K, S]
    float* stillness = nullptr;      // [B, 1 + K]
    const bool* revised = nullptr;   // [B]: whether unsure vectors get a second opinion

    // Write `count` times of a block, `offset` after the first.
    void write(SoftRows& rows, Index block, Index offset, Index count) const;
};

} // namespace fewbit
