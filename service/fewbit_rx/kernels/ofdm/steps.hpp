// The engine's steps. Each file here has a NumPy twin of the same name in ofdm/, which cites the
// equations, and gives the reason for each constant. A constant has the same name in both.
#pragma once

#include <optional>

#include "core/propagation.hpp"
#include "ofdm/state.hpp"

namespace fewbit::ofdm {

// Each antenna's samples: two bytes for the codes of one, or at full resolution two floats.
struct Samples {
    const std::uint8_t* bytes;
    Index antenna_step;
};

// Bussgang's model at each of some deviations of the ADC's input, which ascend.
struct AdcTables {
    std::span<const double> deviations, mean_squares, gains, distortions;
};

struct SoftSymbols {
    const Complex* mean;
    const float* variance;
};

// One layer's LMMSE matrix [D, D] on one piece, and the dimensions that it fits.
struct Solver {
    const Complex* matrix;
    float dimensions;
};

// front_end.cpp. Each symbol's window opens advances[m] samples early.
void observe(State& state, Samples samples, const std::int64_t* advances, Index advance,
             const AdcTables& tables);
// A grid [N, M, width] whose first subcarrier is that FFT bin. widths [N, M, width/BLOCK] may be
// null.
struct ResourceGrid {
    const Complex* values;
    const float* widths;
    Index width, first_bin;
};
void observe_grid(State& state, const ResourceGrid& grid, Index advance);
// Finds what `sent` leaves of the grid, and gives the sub-bands in which that has interference.
std::vector<Span> find_residual(State& state);
void dequantize(State& state);

// sync.cpp. It sets the phases, and gives the best advance.
Index synchronize(State& state);

// See ofdm/motion.py.
struct Modes {
    Index count;
    const float* heeded;  // [P]
    const float* weights; // [L, count, P]
};

// pilots.cpp. The first gives h a term for each mode that shows, with its fit, and the sub-bands
// with interference. For each term, the third then sets the gradient for `take_step`: at first
// from nothing, and later from where the steps have led. to_terms is [L, modes, modes].
std::vector<Span> fit_pilots(State& state, const Modes& modes, std::span<const Solver> solvers,
                             float tolerance);
void judge_pilots(State& state);
void aim_at_pilot_fit(State& state, Index term, bool is_first);
void finish_first_channel(State& state, const float* to_terms, Index modes);

// channel.cpp. The first says whether h has that term. The one after its last is added if it shows.
bool find_gradient(State& state, Index term);
// [pieces]: what a fit to the gradient would take of the first antennas' weighted power.
Floats power_in_pieces(const State& state, const Floats& energies, const Vectors& weights);
void take_step(State& state, Index term);
// powers [L, N] and turns [L]: see ofdm/measurements.py.
void channel_moments(const State& state, float* powers, Complex* turns);

// equalizer.cpp. `ici` may be null. With no iterations, only the LMMSE filter runs.
void match(State& state);
void propagate(const State& state, SoftSymbols priors, const Complex* ici, Index iterations,
               const Equalized& out);
// figures [3, L]: the calibration, the mean square error, and the denoiser's mean slope.
void assess(const State& state, const Equalized& symbols, float* figures);
void onsager_terms(State& state, const float* noise_var, const float* variance);

// tracking.cpp
void acquire_phases(State& state, const Complex* values, const float* noise_var);
void follow_phases(State& state, const Complex* values, const float* noise_var,
                   const Complex* mean);
void set_sent(State& state, const Complex* mean);

// The size of a layer's table of ring weights; see phy/statistics/harmonics.py.
constexpr Index LOWEST_TABLED_DB = twin::tracking::LOWEST_TABLED_DB;
constexpr Index TABLED_SINRS = twin::tracking::HIGHEST_TABLED_DB - LOWEST_TABLED_DB + 1;
using twin::harmonics::RINGS;

// Some layers' data, which lie on the same elements. Their bits are [R, layers, width].
struct Data {
    const Plan& plan;
    std::span<const Index> layers;
    const Complex* values; // [K, M, F], as is the next
    const float* noise_var;
    const float* noise_scale; // [L]
    Index width;
};

// bits.cpp
void demap(const Data& data, float tail, float* llr);
// The grids that `denoise` writes the data's beliefs into.
struct Beliefs {
    Complex* mean;
    float* variance;
    Complex* prior_mean;
    float* prior_var;
};
// Without a pooling, the symbols are known.
void denoise(const Data& data, const float* llr, std::optional<float> pooling, const Beliefs& out);

} // namespace fewbit::ofdm
