// The adaptive loop's steps as Python functions. kernels/interface.py gives their types and shapes.
#include "flat/steps.hpp"
#include "binding/arrays.hpp"
#include "core/propagation.hpp"

namespace fewbit {
namespace {

void dequantize(const HeldCodes& held, Values step, Entries mean, Values variance,
                Out<Complex> samples, Out<float> error_var) {
    const Codes& codes = held.codes;
    const Dequantizer job{shaped(step, "step", {codes.blocks}),
                          shaped(mean, "mean", {codes.blocks, codes.antennas, codes.times}),
                          shaped(variance, "variance", {codes.blocks, codes.antennas}),
                          shaped(samples, "samples", {codes.blocks, codes.antennas, codes.times}),
                          shaped(error_var, "error_var", {codes.blocks, codes.antennas})};
    const Computing computing;
    job.run(codes);
}

Index long_runs(const HeldCodes& held, Out<std::uint8_t> found) {
    std::uint8_t* flags = shaped(found, "found", {held.codes.blocks});
    const Computing computing;
    return find_long_runs(held.codes, flags);
}

void equalize(Entries gram, Entries matched, Entries phasors, Index depth, Index iterations,
              Out<Complex> means, Out<float> variances) {
    const Index blocks = extent(matched, 0);
    const Index users = extent(matched, 1);
    const Index times = extent(matched, 2);
    check_users(users);
    require(depth >= 1 && depth <= MOST_DEPTH, "depth must be 1 to 4");
    require(iterations >= 1, "there must be an iteration");
    Complex* values = shaped(means, "means", {2, blocks, users, times});
    float* noise_var = shaped(variances, "variances", {2, blocks, users, times});
    const Index size = blocks * users * times;
    const Equalizer job{blocks,
                        users,
                        times,
                        depth,
                        iterations,
                        shaped(gram, "gram", {blocks, users, users}),
                        shaped(matched, "matched", {blocks, users, times}),
                        shaped(phasors, "phasors", {blocks, users, times}),
                        {values, noise_var, values + size, noise_var + size}};
    const Computing computing;
    job.run();
}

void harmonics(const HeldCodes& held, Entries h, Values noise_var, Values weights,
               Out<Complex> sums, Out<float> energy) {
    const Codes& codes = held.codes;
    const Index users = extent(h, 2);
    const Index rings = extent(weights, 0);
    const Index segments = round_up(codes.times, Harmonics::SEGMENT) / Harmonics::SEGMENT;
    check_users(users);
    require(rings >= 1 && rings <= 4096, "there must be 1 to 4096 weights");
    const Harmonics job{users,
                        rings,
                        shaped(h, "h", {codes.blocks, codes.antennas, users}),
                        shaped(noise_var, "noise_var", {codes.blocks}),
                        shaped(weights, "weights", {rings}),
                        shaped(sums, "sums", {codes.blocks, users, segments}),
                        shaped(energy, "energy", {codes.blocks, users})};
    const Computing computing;
    job.run(codes);
}

float survey(const HeldCodes& held, Entries h, Values x, Values x_var, Values noise_var,
             Values step, Values h_error_var, Index stride, Out<float> figures) {
    const Codes& codes = held.codes;
    const Index blocks = codes.blocks;
    const Index users = extent(h, 2);
    const Index times = extent(x, 2);
    check_users(users);
    require(times >= 1 && times <= codes.times, "the symbols' times must lie within the codes'");
    require(stride >= 1 && stride < Index{1} << 40, "stride must be positive");
    const Surveyor job{users,
                       times,
                       stride,
                       shaped(h, "h", {blocks, codes.antennas, users}),
                       shaped(x, "x", {blocks, 2 * users, times}),
                       shaped(x_var, "x_var", {blocks, 2 * users, times}),
                       shaped(noise_var, "noise_var", {blocks}),
                       shaped(step, "step", {blocks}),
                       shaped(h_error_var, "h_error_var", {blocks}),
                       shaped(figures, "figures",
                              {round_up(blocks, stride) / stride, Surveyor::ALARMS + 2 * users})};
    const Computing computing;
    return job.run(codes);
}

} // namespace

void bind_steps(nb::module_& module) {
    module.def("long_runs", long_runs, nb::arg("codes"), exact("found"));
    module.def("dequantize", dequantize, nb::arg("codes"), nb::arg("step"), nb::arg("mean"),
               nb::arg("variance"), exact("samples"), exact("error_var"));
    module.def("equalize", equalize, nb::arg("gram"), nb::arg("matched"), nb::arg("phasors"),
               nb::arg("depth"), nb::arg("iterations"), exact("means"), exact("variances"));
    module.def("harmonics", harmonics, nb::arg("codes"), nb::arg("h"), nb::arg("noise_var"),
               nb::arg("weights"), exact("sums"), exact("energy"));
    module.def("survey", survey, nb::arg("codes"), nb::arg("h"), nb::arg("x"), nb::arg("x_var"),
               nb::arg("noise_var"), nb::arg("step"), nb::arg("h_error_var"), nb::arg("stride"),
               exact("figures"));
}

} // namespace fewbit
