// Tells which kernels are safe to import. Importing a wider set's module would end the process.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "cpu/instruction_sets.hpp"

NB_MODULE(_cpu, module) { module.def("instruction_sets", fewbit::instruction_sets); }
