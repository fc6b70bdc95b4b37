// One extension module. The build makes one for each instruction set, from the same sources.
#include "binding/arrays.hpp"

namespace fewbit {
namespace {

void bind(nb::module_& module) {
    nb::set_leak_warnings(false); // a server's threads still hold models when the process ends
    module.attr("INSTRUCTION_SET") = FEWBIT_INSTRUCTION_SET;
    module.attr("LANES") = LANES;
    nb::class_<HeldCodes>(module, "Codes")
        .def(nb::init<const HeldCodes::Rows&, Index, int, int>(), nb::arg("rows").noconvert(),
             nb::arg("times"), nb::arg("bits"), nb::arg("width"));
    bind_flat(module);
    bind_steps(module);
    bind_tracking(module);
    bind_ofdm_plan(module);
    bind_ofdm(module);
    bind_coding(module);
    bind_still(module);
}

} // namespace
} // namespace fewbit

NB_MODULE(FEWBIT_MODULE, module) { fewbit::bind(module); }
