// The first attempt on a slot, for users that hold still. The twin is uplink/still.py, which gives
// the reason for each constant. Here a vector's lanes are subcarriers.
#pragma once

#include <memory>

#include "coding/steps.hpp"
#include "core/pairs.hpp"
#include "ofdm/state.hpp"

namespace fewbit::still {

using ofdm::as_float, ofdm::Span, ofdm::sum_over, ofdm::Table, ofdm::tabulate, ofdm::TINY;
using twin::numerology::PRB, twin::numerology::SYMBOLS;
constexpr Index REPEAT = 4; // subcarriers that a DMRS of type 1 is despread over

// The whole carrier in one slot: the caller's grid, or else the engine's spectrum of its samples.
class Spectrum {
  public:
    Spectrum(const Complex* grid, Index antennas, Index width, Index fft_size);
    explicit Spectrum(const ofdm::State& state);

    [[nodiscard]] Index antennas() const { return antennas_; }
    [[nodiscard]] bool is_quantized() const { return state_ != nullptr && state_->bits > 0; }
    // The mean power of a sample, on the scale of `read`.
    [[nodiscard]] float power() const { return power_; }
    // Up to a vector of subcarriers of one symbol, into out [N]. Further lanes are zero.
    void read(Index symbol, Index first, Index count, Pair* out) const;

  private:
    const Complex* grid_ = nullptr;
    const ofdm::State* state_ = nullptr;
    Index antennas_, width_;
    Floats units_; // [N]: they undo the engine's scale of each antenna
    float power_ = 0;
};

struct Slot {
    const Spectrum& spectrum;
    const float* times;          // [SYMBOLS], in FFT lengths
    const Complex* known_phases; // [SYMBOLS]
    Index number, first_crb;
    bool cancels; // the users that decode, for a second try of the others
    const Team& team;
};

// What is measured of a grant, in the order of `uplink.still.Figures`.
struct Figures {
    float sinr, power, offset, turn;
};

struct Grant {
    std::vector<Index> ports;
    std::uint32_t seed; // of the scrambling
    Graph graph;
    Matching matching;
    Index count;                // of code blocks
    const std::int64_t* bounds; // [count, 2]
    std::uint32_t polynomial;   // of the transport block's CRC
    std::uint8_t* bytes;        // gets that block and its CRC
    Soft* words;                // [count, width], or null: gets the LLRs as they were received
    Figures* figures;
    float* antenna_powers; // [N]
};

// The grants that have the same elements and the same DMRS.
struct Allocation {
    Span subcarriers, symbols;
    std::vector<Index> positions; // the first symbol of each DMRS
    Index dmrs_length, identity, n_scid;
    std::vector<Grant> grants;

    [[nodiscard]] std::vector<Index> data_symbols() const;
};

// c(n) of TS 38.211, 5.2.1, up to 32 bits at a time. Each register runs on the square of its
// polynomial, whose taps lie twice as far apart.
class GoldBits {
  public:
    GoldBits(std::uint32_t seed, Index skipped);
    std::uint32_t next(int count) {
        const std::uint64_t mask = (std::uint64_t{1} << count) - 1;
        const std::uint64_t found = (first_ ^ second_) & mask;
        first_ = first_ >> count | ((first_ ^ first_ >> 6) & mask) << (LENGTH - count);
        second_ = second_ >> count | ((second_ ^ second_ >> 2 ^ second_ >> 4 ^ second_ >> 6) & mask)
                                         << (LENGTH - count);
        return static_cast<std::uint32_t>(found);
    }

  private:
    static constexpr int LENGTH = 2 * twin::sequences::REGISTER;
    std::uint64_t first_ = 1, second_;
};

// Complex rows with their two parts apart. Each has a vector's room before it and two after it.
class Planes {
  public:
    Planes(Index rows, Index length)
        : step_(round_up(length, LANES) + 3 * LANES), values_(2 * rows * step_ + LANES) {}

    [[nodiscard]] float* real(Index row) const { return &values_[2 * row * step_ + LANES]; }
    [[nodiscard]] float* imag(Index row) const { return real(row) + step_; }
    [[nodiscard]] Pair at(Index row, Index place) const {
        return {load(real(row) + place), load(imag(row) + place)};
    }
    void set(Index row, Index place, Pair values) const {
        store(real(row) + place, values.re);
        store(imag(row) + place, values.im);
    }

  private:
    Index step_;
    Recycled<float> values_;
};

// exp(j·turn·place), a vector of places at a time.
class Ramp {
  public:
    explicit Ramp(float turn);
    [[nodiscard]] Pair at(float place) const {
        return lanes_ * Pair::of(std::polar(1.0F, turn_ * place));
    }
    [[nodiscard]] Pair step() const { return step_; }

  private:
    float turn_;
    Pair lanes_{}, step_;
};

inline Complex total(Pair sums) { return {sum_of(sums.re), sum_of(sums.im)}; }
// The first `count` lanes, and zeros whatever the others hold.
inline Pair first_of(Pair values, Index count) {
    const Integers is_kept = lane_numbers() < as_float(count);
    return {is_kept ? values.re : Lanes{}, is_kept ? values.im : Lanes{}};
}

// pilots.cpp: each layer's despread DMRS, and what it shows.
struct Pilots {
    Pilots(const Slot& slot, const Allocation& allocation);

    Index points;         // 3 in a PRB
    Planes means;         // [layers·N, points]: over the positions, without each user's turn
    Floats offsets;       // [users]: in radians an FFT length
    Floats noise;         // [N]: on one element
    float share = 0;      // of that noise, that a point of `means` has
    float freedom = 0;    // complex values on which the noise was measured
    bool is_white = true; // whether the antennas' noise is independent
};

// One grant's symbols in the codeword's order, and one over their noise for each of an OFDM symbol.
struct Symbols {
    Symbols(Index symbols, Index width) : values(1, symbols * width), weights(width + LANES) {}

    Planes values;
    Floats weights;
    bool is_known = false; // the values are those that were sent
};
using AllSymbols = std::vector<std::unique_ptr<Symbols>>;

// equalize.cpp. It cancels the known users, and also sets each grant's power and turn.
void equalize(const Slot& slot, const Allocation& allocation, const Pilots& pilots,
              const AllSymbols& out);

// As `uplink.still.Outcome`.
enum class Outcome : std::uint8_t { FAILED, MISMEASURED, DECODED };

// decode.cpp.
Outcome decode(const Slot& slot, const Allocation& allocation, const Pilots& pilots, Index user,
               const Symbols& symbols);
// Makes the symbols of a user that has decoded known. Few slots need that, so it decodes again.
void rebuild(const Slot& slot, const Allocation& allocation, Index user, Symbols& symbols);

// Whether every one of its grants has.
bool receive(const Slot& slot, const Allocation& allocation);

} // namespace fewbit::still
