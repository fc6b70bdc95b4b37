// One extension module. The build makes one for each instruction set, from the same sources.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "binding/arrays.hpp"

namespace fewbit {
namespace {

// The modules that this CPU and system can run besides the baseline, fastest first.
std::vector<std::string> wider_sets() {
    std::vector<std::string> sets;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
            __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq")) {
            sets.emplace_back("avx512");
        }
        sets.emplace_back("avx2");
    }
#endif
    return sets;
}

void bind(nb::module_& module) {
    nb::set_leak_warnings(false); // a server's threads still hold models when the process ends
    module.attr("INSTRUCTION_SET") = FEWBIT_INSTRUCTION_SET;
    module.attr("LANES") = LANES;
    module.def("wider_sets", wider_sets);
    nb::class_<HeldCodes>(module, "Codes")
        .def(nb::init<const HeldCodes::Rows&, Index, int, int>(), nb::arg("rows").noconvert(),
             nb::arg("times"), nb::arg("bits"), nb::arg("width"));
    bind_flat(module);
    bind_loop(module);
    bind_grid(module);
}

} // namespace
} // namespace fewbit

NB_MODULE(FEWBIT_MODULE, module) { fewbit::bind(module); }
