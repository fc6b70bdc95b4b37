// The heavy steps of NR's channel coding. nr/coding/steps.py has a NumPy twin of each, which says
// what it computes.
#pragma once

#include <functional>

#include "core/lanes.hpp"

namespace fewbit {

using Soft = std::int16_t;

constexpr float LLR_STEPS = twin::ldpc::LLR_STEPS;
constexpr Soft LARGEST_LLR = twin::ldpc::LARGEST_LLR;
using twin::ldpc::CORE_ROWS;
constexpr Index MOST_DEGREE = 19; // of a row

// One entry of a lifted base graph. The entries are sorted by row, and then by column.
struct Edge {
    std::int32_t row, column, shift;
};

struct Graph {
    Index lifting, information_columns, columns, edge_count;
    const Edge* edges;
};

// Fills in the parity of a word [columns, lifting] of zeros and ones.
void encode_ldpc(const Graph& graph, Soft* word);

// It turns the LLRs of a word into posteriors in at most so many iterations, and says whether they
// converged.
using LdpcDecoder = std::function<bool(Soft* word, Index iterations)>;
LdpcDecoder ldpc_decoder(const Graph& graph);

// Clamps a value in LLR_STEPS. In this order a NaN becomes a bound too.
inline float bounded_llr(float steps) {
    constexpr float LARGEST = LARGEST_LLR;
    const float above = steps > -LARGEST ? steps : -LARGEST;
    return above < LARGEST ? above : LARGEST;
}

// How one code block's bits are read from its circular buffer. Places count from the word's start.
struct Matching {
    Index first, stop;               // of the buffer
    Index filler_first, filler_stop; // which is skipped
    Index start;                     // of the redundancy version
    Index order;                     // bits a symbol

    // Adds `count` LLRs to a word, in LLR_STEPS.
    void recover(const float* llr, Index count, Soft* word) const;
    // The same for LLRs in steps, [order, step], of which each row has so many symbols' bits.
    void add(const Soft* llr, Index step, Index symbols, Soft* word) const;
    // Reads `count` values from a word, in the order in which they are sent.
    void select(const Soft* word, Index count, Soft* sent) const;
};

// The code blocks of one transmission, as their last attempts have left them.
struct Blocks {
    Graph graph;
    Matching matching;
    Index count;
    const std::int64_t* bounds; // [count, 2], among the coded bits
    Soft* words;                // [count, columns, lifting]
    bool* passed;               // [count]

    // `history` is [count, history_width], and `bytes` gets each block's own bits.
    void decode(const float* llr, const Soft* history, Index history_width, Index iterations,
                std::uint32_t polynomial, std::uint8_t* bytes) const;
    void extrinsic(const float* llr, float trust, float* out) const;
};

// The signs of the first `count` LLRs, which is a multiple of 8, first bit highest.
void pack_signs(const Soft* word, Index count, std::uint8_t* bytes);

// Of bytes followed by zeros, by a polynomial of degree 24 or less.
std::uint32_t crc_remainder(const std::uint8_t* bytes, Index count, std::uint32_t polynomial);

// c(n) of TS 38.211, 5.2.1, a bit in each byte.
void gold_sequence(std::uint32_t seed, Index count, std::uint8_t* bits);

} // namespace fewbit
