// Codes in: from the caller's bytes, packed or not, to the vectors that the networks read.
#pragma once

#include "core/fixed_point.hpp"

namespace fewbit {

// Offset codes [B, N, T, 2]. An antenna's codes take `width` bits each, most significant first.
struct Codes {
    const std::uint8_t* bytes;
    Index blocks, antennas, times;
    Index block_step, antenna_step; // in bytes
    int bits;
    int width; // 1, 2, 4 or 8

    // One row, as codes of its own.
    [[nodiscard]] Codes antenna(Index block, Index index) const {
        return {bytes + block * block_step + index * antenna_step, 1, 1, times, 0, 0, bits, width};
    }
};

// Rows of complex samples, each a 16-bit word with I in its low byte. Padded to whole tiles.
class Words {
  public:
    Words(Index rows, Index lanes)
        : stride_(round_up(lanes, PAIR)), words_(round_up(rows, LANES) * stride_) {}

    // Times `first` to `first + count` of one block, with a row for each antenna, from `lane` on.
    // `first` is a multiple of 4, so it starts a byte.
    void read_times(const Codes& codes, Index block, Index first, Index count, Index lane = 0);
    // All times of one block from row `first_row` on, with a lane for each antenna.
    void read_antennas(const Codes& codes, Index block, Index first_row);

    // The I and Q codes of one vector of samples.
    [[nodiscard]] std::array<Lanes, 2> codes(Index row, Index lane) const {
        const auto words = std::bit_cast<Integers>(read(row, lane));
        return {__builtin_convertvector(words & 0xFF, Lanes),
                __builtin_convertvector(words >> 8, Lanes)};
    }

    // One vector of codes as they were sent, I and Q in turn, from code `first` on.
    [[nodiscard]] Lanes in_turn(Index row, Index first) const {
        const auto* from = reinterpret_cast<const std::uint8_t*>(&words_[row * stride_]) + first;
        Integers codes{};
        for (int i = 0; i < LANES; ++i) {
            codes[i] = from[i];
        }
        return __builtin_convertvector(codes, Lanes);
    }

    // Those of a pair of vectors, each in the low byte of its place.
    [[nodiscard]] std::array<Shorts, 2> short_codes(Index row, Index lane) const {
        const Shorts words = side_by_side(read(row, lane), read(row, lane + LANES));
        return {words, words >> 8};
    }

  private:
    [[nodiscard]] Unsigned read(Index row, Index lane) const {
        const std::uint16_t* from = &words_[row * stride_ + lane];
        Unsigned words{};
        for (int i = 0; i < LANES; ++i) {
            words[i] = from[i];
        }
        return words;
    }

    Index stride_;
    Buffer<std::uint16_t> words_;
};

} // namespace fewbit
