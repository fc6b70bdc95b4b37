// The tracking loop as a Python function. kernels/interface.py gives its types and shapes.
#include <nanobind/stl/array.h>

#include "binding/arrays.hpp"
#include "flat/outputs.hpp"
#include "tracking/tracking.hpp"

namespace fewbit {
namespace {

// Those that are there, or else none of the other's kind.
Codes codes_or_none(const HeldCodes* held, const HeldCodes* other) {
    require(held != nullptr || other != nullptr, "there must be a pilot's codes or data");
    Codes codes = (held != nullptr ? held : other)->codes;
    codes.times = held != nullptr ? codes.times : 0;
    return codes;
}

void track(const HeldCodes* held_training, const HeldCodes* held_data, Entries pilot,
           const In<bool>& live, Values thresholds, Values input_var, Values noise_var, Entries h,
           Values h_error_var, Values cfo, Values locked_before, Values offset, Values efficiency,
           Values ring_weights, Index depth, Index rounds, Out<Complex> symbols, Out<float> llr,
           Out<float> locked, Out<Complex> ends, Out<float> by_user, Out<float> by_block) {
    const Codes training = codes_or_none(held_training, held_data);
    const Codes data = codes_or_none(held_data, held_training);
    const Index blocks = data.blocks;
    const Index antennas = data.antennas;
    const Index users = extent(h, 2);
    const Index adcs = extent(thresholds, 1);
    const Index runs = round_up(data.times, Tracking::RUN) / Tracking::RUN;
    check_users(users);
    require(training.blocks == blocks && training.antennas == antennas &&
                training.bits == data.bits,
            "the pilot's codes and the data must have the same blocks, antennas and bits");
    require(adcs == 1 || adcs == antennas, "the thresholds must be for one antenna, or for each");
    require(depth >= 1 && depth <= MAX_DEPTH, "depth must be 1 to 3");
    require(rounds >= 0, "rounds must not be negative");
    const Tracking job{
        .blocks = blocks,
        .antennas = antennas,
        .users = users,
        .depth = depth,
        .rounds = rounds,
        .training = training,
        .data = data,
        .pilot = shaped(pilot, "the pilot", {users, training.times}),
        .live = reinterpret_cast<const std::uint8_t*>(
            shaped(live, "live", {blocks, training.times + data.times})),
        .thresholds = shaped(thresholds, "thresholds", {blocks, adcs, 2, (1 << data.bits) - 1}),
        .adcs = adcs,
        .input_var = shaped(input_var, "input_var", {blocks, antennas}),
        .noise_var = shaped(noise_var, "noise_var", {blocks}),
        .h = shaped(h, "h", {blocks, antennas, users}),
        .h_error_var = shaped(h_error_var, "h_error_var", {blocks, users}),
        .cfo = shaped(cfo, "cfo", {blocks, users}),
        .locked_before = shaped(locked_before, "locked_before", {blocks, users}),
        .offset = shaped(offset, "offset", {blocks, 3}),
        .phase_efficiency = shaped(efficiency, "efficiency", {Tracking::SINRS}),
        .ring_weights = shaped(ring_weights, "ring_weights", {Tracking::SINRS, Tracking::RINGS}),
        .symbols = shaped(symbols, "symbols", {blocks, users, data.times}),
        .llr = shaped(llr, "llr", {blocks, users, data.times, 2 * depth}),
        .locked = shaped(locked, "locked", {blocks, users, runs}),
        .ends = shaped(ends, "ends", {blocks, 2, antennas, users}),
        .user_figures = shaped(by_user, "by_user", {blocks, Tracking::USER_FIGURES, users}),
        .block_figures = shaped(by_block, "by_block", {blocks, Tracking::BLOCK_FIGURES})};
    const Computing computing;
    job.run();
}

} // namespace

void bind_tracking(nb::module_& module) {
    module.def("track", track, nb::arg("training").none(), nb::arg("data").none(), nb::arg("pilot"),
               nb::arg("live"), nb::arg("thresholds"), nb::arg("input_var"), nb::arg("noise_var"),
               nb::arg("h"), nb::arg("h_error_var"), nb::arg("cfo"), nb::arg("locked_before"),
               nb::arg("offset"), nb::arg("efficiency"), nb::arg("ring_weights"), nb::arg("depth"),
               nb::arg("rounds"), exact("symbols"), exact("llr"), exact("locked"), exact("ends"),
               exact("by_user"), exact("by_block"));
}

} // namespace fewbit
