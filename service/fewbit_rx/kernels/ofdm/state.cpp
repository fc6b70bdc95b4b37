#include "ofdm/state.hpp"

namespace fewbit::ofdm {

State::State(const Plan& plan, Index antennas, int bits, Tuning tuning, Index threads)
    : plan(plan), antennas(antennas), vectors(vectors_for(antennas)), bits(bits), tuning(tuning),
      team(threads), codes(bits > 0 ? plan.symbols * vectors * plan.size() * LANES : 0),
      spectrum(plan.symbols, plan.size(), vectors), symbol_powers(plan.symbols), step(antennas),
      thermal_noise(antennas), distortion(antennas, plan.symbols),
      h(plan.most_terms * plan.rows, plan.subcarriers, vectors),
      gradient(2 * plan.rows, plan.subcarriers, vectors), ramps(plan.rows * plan.subcarriers),
      fitted(plan.subcarriers),
      noise{Floats(antennas), Floats(plan.symbols), Floats(plan.subcarriers), Vectors(vectors), {}},
      phases(plan.users, plan.symbols),
      gains(plan.layer_count(), plan.symbols, [](Index, Index) { return 1.0; }),
      noise_scale(plan.layer_count()), pilot_margin(plan.layer_count()),
      sent(plan.most_terms * plan.place(plan.rows, 0)),
      residual(plan.symbols, plan.subcarriers, vectors),
      pilot_residual(plan.pilot_count(), plan.subcarriers, vectors),
      freedom(plan.pilot_count(), plan.subcarriers),
      matched(plan.most_terms * plan.place(plan.rows, 0)),
      grams(plan.most_terms * plan.rows * plan.most_terms * plan.rows * plan.subcarriers),
      antenna_shares(plan.layer_count(), antennas), array_snr(plan.layer_count()),
      overlaps(plan.rows * plan.rows * plan.subcarriers), leverage(plan.rows, plan.subcarriers),
      absorbed_by_antenna(antennas, plan.symbols), absorbed_by_bin(plan.subcarriers) {
    add_term();
}

Complex State::phasor(Index layer, Index symbol) const {
    const double phase = phases[plan.layers[layer].user][symbol];
    return static_cast<Complex>(std::polar(gains[layer][symbol], phase)) *
           plan.known_phases[symbol];
}

void State::add_term() {
    for (const Piece& piece : plan.pieces) {
        const Basis& basis = *piece.basis;
        fits.push_back({Dense(basis.dimensions(), antennas),
                        tabulate(2 * basis.taps.height(), [](Index) { return 1.0F; })});
    }
    for_runs([&](const Run& run) {
        for (Index k = 0; k < plan.rows; ++k) {
            h.clear(terms * plan.rows + k, run.span);
        }
    });
    ++terms;
}

} // namespace fewbit::ofdm
