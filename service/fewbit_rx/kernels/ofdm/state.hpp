// What the steps read and write while they work on one frame. ofdm/state.py says what the fields
// mean. Here the antennas are the last axis of every large array.
#pragma once

#include <memory>

#include "core/recycled.hpp"
#include "core/threads.hpp"
#include "ofdm/plan.hpp"

namespace fewbit::ofdm {

// [rows, columns, N], where the columns are subcarriers.
class Grid {
  public:
    // The spare column keeps the rows from falling into the same sets of the cache.
    Grid(Index rows, Index columns, Index vectors)
        : vectors_(vectors), step_(columns * vectors + (vectors | 1)), values_(rows * step_) {}

    [[nodiscard]] Lanes* at(Index row, Index column) const {
        return values_.data() + row * step_ + column * vectors_;
    }
    // One column's rows, from `row` on.
    [[nodiscard]] Rows column(Index column, Index row = 0) const {
        return {at(row, column), step_};
    }
    [[nodiscard]] Index step() const { return step_; }
    void clear(Index row, Span span) const {
        std::fill(at(row, span.first), at(row, span.stop), Lanes{});
    }

  private:
    Index vectors_, step_;
    Recycled<Lanes> values_;
};

using twin::block_float::BLOCK;

// Of a grid in block floating point, on the spectrum's scale: [M, F] and [M, F/BLOCK].
struct Bins {
    Bins(const Plan& plan, Index vectors)
        : midpoints(plan.symbols, plan.subcarriers, vectors),
          widths(plan.symbols, plan.subcarriers / BLOCK, vectors) {}

    Grid midpoints, widths;
};

// The fields of ofdm/tuning.py that the kernels use.
struct Tuning {
    float damping, prior_variance, symbol_onsager, channel_step, channel_onsager, channel_damping,
        smoothing, first_noise, distortion_colour;
};

// In a sub-band, C = diag(floor) + VVᴴ. Then floor·C⁻¹·x = x - V·(dualsᴴ·x).
struct Interference {
    Span span;
    Dense factors; // Vᵀ
    Filters duals;
};

struct Noise {
    Floats by_antenna, by_symbol, by_bin;
    Vectors per_floor; // one over by_antenna
    std::vector<Interference> interference;
};

// A channel's term on one piece, and how far the next step moves it.
struct Fit {
    Dense coefficients; // [D, N]
    Floats sharpening;  // [A]
    float energy = 0, step_size = 1;
    bool is_new = true; // it has not been smoothed yet
};

using twin::channel::LEAST_ENERGY;

struct State {
    State(const Plan& plan, Index antennas, int bits, Tuning tuning, Index threads);

    const Plan& plan;
    Index antennas, vectors; // N and G
    int bits;                // 0 at full resolution
    Tuning tuning;
    Team team;

    Index advance = 0;
    Recycled<std::uint8_t> codes; // [M, G, fft_size, LANES]
    Grid spectrum;                // [M, fft_size]: the subcarriers, and then the unused bins
    std::unique_ptr<Bins> bins;   // or null
    Floats symbol_powers;         // [M]
    Floats step, thermal_noise;   // [N]
    Table<> distortion;           // [N, M]
    float first_distortion = 0;
    std::vector<Complex> derotation; // [fft_size], or empty without a carrier offset
    std::vector<std::pair<Index, Complex>> dc_shape; // the subcarriers that a DC offset falls on
    Vectors dc_offset;                               // [G], or empty where none shows

    Index terms = 0;
    Grid h;        // [terms·K, F]
    Grid gradient; // [2K, F]: of one term, and then the fit that `aim_at_pilot_fit` leads to
    std::vector<Fit> fits;   // [terms, pieces]
    Recycled<Complex> ramps; // [K, F]: each piece's, for this advance
    Floats fitted;           // [F]
    Noise noise;
    Table<double> phases, gains;      // [U, M] and [L, M]
    Floats noise_scale, pilot_margin; // [L]

    Recycled<Complex> sent;        // [terms·K, M, F]: the soft symbols that each term meets
    Grid residual, pilot_residual; // [M, F] and [P, F]
    Table<> freedom;               // [P, F]: what the pilots' fit leaves to each element
    Recycled<Complex> matched;     // [terms·K, M, F], before the symbols' weights and phasors
    Recycled<Complex> grams;       // [terms·K, terms·K, F]
    Table<> antenna_shares;        // [L, N]
    Floats array_snr;              // [L]
    Recycled<Complex> overlaps;    // [K, K, F]: of the pilots, and later the Onsager term
    Table<> leverage;              // [K, F]
    Table<> absorbed_by_antenna;   // [N, M]
    Floats absorbed_by_bin;        // [F]

    // The factor on a layer's symbol, and all of them, [L, M].
    [[nodiscard]] Complex phasor(Index layer, Index symbol) const;
    [[nodiscard]] Table<Complex> phasors() const {
        return {plan.layer_count(), plan.symbols, [&](Index l, Index m) { return phasor(l, m); }};
    }
    [[nodiscard]] Fit& fit(Index term, Index piece) {
        return fits[term * std::ssize(plan.pieces) + piece];
    }
    // On one subcarrier: `sent` as [terms·K, M], and `overlaps` as [K, K].
    [[nodiscard]] Entries<Complex> sent_at(Index f) const {
        return {&sent[f], plan.place(1, 0), plan.subcarriers};
    }
    [[nodiscard]] Entries<Complex> overlaps_at(Index f) const {
        return {&overlaps[f], plan.rows * plan.subcarriers, plan.subcarriers};
    }
    // [F].
    [[nodiscard]] Complex* overlap(Index row, Index column) const {
        return &overlaps[(row * plan.rows + column) * plan.subcarriers];
    }
    // What `sent` leaves of one subcarrier, into [M, N].
    void subtract_sent(Index f, Rows out) const {
        multiply({plan.symbols, terms * plan.rows, vectors}, sent_at(f).transposed(), h.column(f),
                 out, spectrum.column(f));
    }
    // No piece writes to a row where it has no layer, but the products read it.
    void clear_empty_rows(const Grid& grid, Index term, const Run& run) const {
        for (Index k = 0; k < plan.rows; ++k) {
            if (run.layers[k] == NONE) {
                grid.clear(term * plan.rows + k, run.span);
            }
        }
    }
    // Gives h one more term, of zeros.
    void add_term();

    // Calls work(run) for each of the plan's runs, or work(index of a piece) for each piece.
    template <class Work> void for_runs(const Work& work) const {
        team.each(std::ssize(plan.runs), [&](Index i) { work(plan.runs[i]); });
    }
    template <class Work> void for_pieces(const Work& work) const {
        team.each(std::ssize(plan.pieces), work);
    }
};

} // namespace fewbit::ofdm
