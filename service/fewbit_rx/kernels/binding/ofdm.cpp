// The steps on an OFDM grid as Python functions. kernels/interface.py gives their types and shapes.
#include "binding/arrays.hpp"
#include "core/propagation.hpp"
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

using Strided = const nb::ndarray<const Complex, nb::ndim<3>, nb::device::cpu>&;

Stack<const Complex> stack(Strided array, Index rows, Index columns, Index subcarriers) {
    if (!array.is_valid()) {
        return {};
    }
    require(extent(array, 0) == rows && extent(array, 1) == columns &&
                extent(array, 2) == subcarriers,
            "the factors' shapes must be [I, J, F] and [J, L, F], and the base's [I, L, F]");
    require(subcarriers == 1 || array.stride(2) == 1, "subcarriers must be contiguous");
    require(reinterpret_cast<std::uintptr_t>(array.data()) % alignof(Complex) == 0,
            "an array is not aligned in memory");
    return {array.data(), array.stride(0), array.stride(1)};
}

void products(Strided left, Strided right, Strided base, bool conjugate, Out<Complex> out) {
    const Index rows = extent(left, 0);
    const Index inner = extent(left, 1);
    const Index columns = extent(right, 1);
    const Index subcarriers = extent(left, 2);
    require(left.size() > 0 && right.size() > 0, "the factors must not be empty");
    const Products job{rows,
                       inner,
                       columns,
                       subcarriers,
                       stack(left, rows, inner, subcarriers),
                       stack(right, inner, columns, subcarriers),
                       stack(base, rows, columns, subcarriers),
                       conjugate,
                       shaped(out, "out", {rows, columns, subcarriers})};
    const Computing computing;
    job.run();
}

// The band starts at column `first` of the array that has all subcarriers.
void change_basis(Entries in, Values vectors, Entries ramp, Index first, bool expanding,
                  Out<Complex> out) {
    const Index rows = extent(in, 0);
    const Index dimensions = extent(vectors, 0);
    const Index subcarriers = extent(vectors, 1);
    const Index all = expanding ? extent(out, 1) : extent(in, 1);
    require(vectors.size() > 0, "the basis must not be empty");
    require(first >= 0 && first <= all - subcarriers, "the band must lie within the subcarriers");
    const Index in_step = expanding ? dimensions : all;
    const Index out_step = expanding ? all : dimensions;
    const BandRows job{rows,
                       dimensions,
                       subcarriers,
                       shaped(vectors, "vectors", {dimensions, subcarriers}),
                       shaped(ramp, "ramp", {subcarriers}),
                       shaped(in, "values", {rows, in_step}) + (expanding ? 0 : first),
                       shaped(out, "out", {rows, out_step}) + (expanding ? first : 0),
                       in_step,
                       out_step};
    const Computing computing;
    job.run(expanding);
}

void invert(Entries matrices, Out<Complex> out) {
    const Index count = extent(matrices, 0);
    const Index size = extent(matrices, 1);
    const Inverter job{count, size, shaped(matrices, "matrices", {count, size, size}),
                       shaped(out, "out", {count, size, size})};
    const Computing computing;
    job.run();
}

void equalize_grid(Entries grams, Values gram_weights, Entries matched, Entries prior_mean,
                   Values prior_var, Entries phasors, const In<std::int32_t>& depths,
                   Values noise_scale, Index first, Index stop, Index iterations, float damping,
                   Out<Complex> values, Out<float> noise_var, Out<Complex> mean,
                   Out<float> variance) {
    const Index terms = extent(grams, 0);
    const Index users = extent(matched, 0);
    const Index symbols = extent(matched, 1);
    const Index subcarriers = extent(matched, 2);
    const auto grid = {users, symbols, subcarriers};
    require(users >= 1, "there must be a row");
    require(iterations >= 1, "there must be an iteration");
    require(first >= 0 && stop <= subcarriers, "the span must lie within the subcarriers");
    const std::int32_t* each_depth = shaped(depths, "depths", {users});
    require(std::all_of(each_depth, each_depth + users,
                        [](Index depth) { return depth >= 0 && depth <= MOST_DEPTH; }),
            "each depth must be 0 to 4");
    const GridEqualizer job{users,
                            symbols,
                            subcarriers,
                            first,
                            stop,
                            terms,
                            iterations,
                            damping,
                            shaped(grams, "grams", {terms, users, users, subcarriers}),
                            shaped(gram_weights, "gram_weights", {terms, symbols}),
                            shaped(matched, "matched", grid),
                            shaped(prior_mean, "prior_mean", grid),
                            shaped(prior_var, "prior_var", grid),
                            shaped(phasors, "phasors", {users, symbols}),
                            each_depth,
                            shaped(noise_scale, "noise_scale", {users}),
                            {shaped(values, "values", grid), shaped(noise_var, "noise_var", grid),
                             shaped(mean, "mean", grid), shaped(variance, "variance", grid)}};
    const Computing computing;
    job.run();
}

void subtract_residual(Out<Complex> spectrum, Entries residual, const In<std::int64_t>& bins,
                       Values weights, Values gain) {
    const Index antennas = extent(spectrum, 0);
    const Index symbols = extent(spectrum, 1);
    const Index size = extent(spectrum, 2);
    const Index subcarriers = extent(bins, 0);
    const ResidualRemover job{antennas * symbols,
                              size,
                              subcarriers,
                              shaped(spectrum, "spectrum", {antennas, symbols, size}),
                              shaped(residual, "residual", {antennas, symbols, subcarriers}),
                              shaped(bins, "bins", {subcarriers}),
                              shaped(weights, "weights", {size}),
                              shaped(gain, "gain", {antennas, symbols})};
    require(std::all_of(bins.data(), bins.data() + subcarriers,
                        [&](Index bin) { return bin >= 0 && bin < size; }),
            "each bin must lie within the spectrum");
    const Computing computing;
    job.run();
}

void demap(Entries values, Values noise_var, Index depth, float tail, Out<float> llr) {
    const Index count = extent(values, 0);
    const Index width = extent(llr, 1);
    require(depth >= 1 && depth <= MOST_DEPTH, "depth must be 1 to 4");
    require(width >= 2 * depth, "llr must have room for each bit");
    const Demapper job{count,
                       depth,
                       width,
                       tail,
                       shaped(values, "values", {count}),
                       shaped(noise_var, "noise_var", {count}),
                       shaped(llr, "llr", {count, width})};
    const Computing computing;
    job.run();
}

void denoise_bits(Entries values, Values noise_var, Values priors, Index depth, Out<Complex> mean,
                  Out<float> variance) {
    const Index count = extent(values, 0);
    require(depth >= 1 && depth <= MOST_DEPTH, "depth must be 1 to 4");
    const BitDenoiser job{count,
                          depth,
                          shaped(values, "values", {count}),
                          shaped(noise_var, "noise_var", {count}),
                          shaped(priors, "priors", {count, 2 * depth}),
                          shaped(mean, "mean", {count}),
                          shaped(variance, "variance", {count})};
    const Computing computing;
    job.run();
}

} // namespace

void bind_ofdm(nb::module_& module) {
    module.def("denoise_bits", denoise_bits, nb::arg("values"), nb::arg("noise_var"),
               nb::arg("priors"), nb::arg("depth"), exact("mean"), exact("variance"));
    module.def("products", products, nb::arg("left"), nb::arg("right"), nb::arg("base").none(),
               nb::arg("conjugate"), exact("out"));
    module.def("change_basis", change_basis, nb::arg("values"), nb::arg("vectors"), nb::arg("ramp"),
               nb::arg("first"), nb::arg("expanding"), exact("out"));
    module.def("invert", invert, nb::arg("matrices"), exact("out"));
    module.def("equalize_grid", equalize_grid, nb::arg("grams"), nb::arg("gram_weights"),
               nb::arg("matched"), nb::arg("prior_mean"), nb::arg("prior_var"), nb::arg("phasors"),
               nb::arg("depths"), nb::arg("noise_scale"), nb::arg("first"), nb::arg("stop"),
               nb::arg("iterations"), nb::arg("damping"), exact("values"), exact("noise_var"),
               exact("mean"), exact("variance"));
    module.def("subtract_residual", subtract_residual, exact("spectrum"), nb::arg("residual"),
               nb::arg("bins"), nb::arg("weights"), nb::arg("gain"));
    module.def("demap", demap, nb::arg("values"), nb::arg("noise_var"), nb::arg("depth"),
               nb::arg("tail"), exact("llr"));
}

} // namespace fewbit
