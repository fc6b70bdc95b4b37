// The tests of a block's samples as Python functions. kernels/interface.py gives their shapes.
#include "flat/steps.hpp"
#include "binding/arrays.hpp"

namespace fewbit {
namespace {

Index long_runs(const HeldCodes& held, Out<std::uint8_t> found) {
    std::uint8_t* flags = shaped(found, "found", {held.codes.blocks});
    const Computing computing;
    return find_long_runs(held.codes, flags);
}

void mean_squares(const HeldCodes& held, Out<float> found) {
    float* squares = shaped(found, "found", {held.codes.blocks});
    const Computing computing;
    find_mean_squares(held.codes, squares);
}

void survey(const HeldCodes& held, Entries h, Values x, Values x_var, Values noise_var, Values step,
            Values h_error_var, bool hears_colour, Out<float> figures, Values thresholds) {
    const Codes& codes = held.codes;
    const Index blocks = codes.blocks;
    const Index users = extent(h, 2);
    const Index times = extent(x, 2);
    check_users(users);
    require(times >= 1 && times <= codes.times, "the symbols' times must lie within the codes'");
    const Surveyor job{users,
                       times,
                       hears_colour,
                       shaped(h, "h", {blocks, codes.antennas, users}),
                       shaped(x, "x", {blocks, 2 * users, times}),
                       shaped(x_var, "x_var", {blocks, 2 * users, times}),
                       shaped(noise_var, "noise_var", {blocks}),
                       shaped(step, "step", {blocks}),
                       shaped(h_error_var, "h_error_var", {blocks}),
                       thresholds_for(thresholds, codes.antennas, codes.bits),
                       shaped(figures, "figures", {blocks, Surveyor::ALARMS + 2 * users})};
    const Computing computing;
    job.run(codes);
}

} // namespace

void bind_steps(nb::module_& module) {
    module.def("long_runs", long_runs, nb::arg("codes"), exact("found"));
    module.def("mean_squares", mean_squares, nb::arg("codes"), exact("found"));
    module.def("survey", survey, nb::arg("codes"), nb::arg("h"), nb::arg("x"), nb::arg("x_var"),
               nb::arg("noise_var"), nb::arg("step"), nb::arg("h_error_var"),
               nb::arg("hears_colour"), exact("figures"), optional("thresholds"));
}

} // namespace fewbit
