# Builds the kernels once for each instruction set, or only for the fastest that this CPU runs.
cmake_minimum_required(VERSION 3.20...3.31)
project(fewbit_kernels LANGUAGES CXX)

option(FEWBIT_WERROR "Treat warnings as errors" OFF)
option(FEWBIT_THIS_CPU "Build only the fastest instruction set that this CPU runs" OFF)
option(FEWBIT_SANITIZE "Build one instruction set, with AddressSanitizer and UBSan" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or Clang")
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
                OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

set(root "${PROJECT_SOURCE_DIR}/service/fewbit_rx/kernels")
execute_process(COMMAND "${Python_EXECUTABLE}" "${PROJECT_SOURCE_DIR}/twins.py"
                        "${PROJECT_BINARY_DIR}/twins/twins.hpp" COMMAND_ERROR_IS_FATAL ANY)
# Each folder is compiled as one file, which takes half the time. Clang's analyzer looks into the
# parts of a file only if it has this name.
set(sources "")
foreach(folder binding ofdm still flat tracking core coding)
  file(GLOB parts CONFIGURE_DEPENDS "${root}/${folder}/*.cpp")
  list(TRANSFORM parts REPLACE "(.+)" "#include \"\\1\" // NOLINT(bugprone-suspicious-include)\n")
  string(JOIN "" text ${parts})
  set(source_${folder} "${PROJECT_BINARY_DIR}/UnifiedSource-${folder}.cpp")
  file(CONFIGURE OUTPUT "${source_${folder}}" CONTENT "${text}")
  list(APPEND sources "${source_${folder}}")
endforeach()
# The OFDM engine reads one array both as vectors and as complex numbers.
set_source_files_properties("${source_ofdm}" "${source_still}" "${source_binding}"
                            PROPERTIES COMPILE_OPTIONS -fno-strict-aliasing)

if(NOT FEWBIT_SANITIZE)
  nanobind_add_module(_cpu NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS "${root}/cpu/module.cpp")
  target_include_directories(_cpu PRIVATE "${root}")
  install(TARGETS _cpu LIBRARY DESTINATION fewbit_rx/kernels)
endif()

set(only "")
if(FEWBIT_THIS_CPU OR FEWBIT_SANITIZE)
  file(WRITE "${PROJECT_BINARY_DIR}/fastest.cpp" [[
    #include <cstdio>
    #include "cpu/instruction_sets.hpp"
    int main() { std::fputs(fewbit::instruction_sets().front().c_str(), stdout); }
  ]])
  try_run(status compiled "${PROJECT_BINARY_DIR}" "${PROJECT_BINARY_DIR}/fastest.cpp"
          CMAKE_FLAGS "-DINCLUDE_DIRECTORIES=${root}" RUN_OUTPUT_VARIABLE only)
endif()

# A module each, so that the linker can never hand one set's inline function to another.
function(add_kernels instruction_set lanes)
  if(only AND NOT instruction_set STREQUAL only)
    return()
  endif()
  set(module _${instruction_set})
  nanobind_add_module(${module} NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN fewbit${module}
                      ${sources})
  target_include_directories(${module} PRIVATE "${root}")
  target_include_directories(${module} SYSTEM PRIVATE "${PROJECT_BINARY_DIR}/twins")
  target_compile_definitions(${module} PRIVATE FEWBIT_MODULE=${module} FEWBIT_LANES=${lanes}
                             FEWBIT_INSTRUCTION_SET="${instruction_set}")
  target_compile_options(${module} PRIVATE ${ARGN} -ffp-contract=fast -fno-math-errno
                         -fno-trapping-math -Wall -Wextra $<$<BOOL:${FEWBIT_WERROR}>:-Werror>)
  # GCC would undo the interleaving that `in_step` writes out.
  target_compile_options(${module} PRIVATE $<$<AND:$<CXX_COMPILER_ID:GNU>,$<CONFIG:Release>>:-fno-tree-ter>)
  if(FEWBIT_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${module} PRIVATE ${sanitizers} -Og -g1)
    target_link_options(${module} PRIVATE ${sanitizers})
  endif()
  if(NOT module STREQUAL _avx2 AND FOR_X86_64)  # one copy is enough for clang-tidy
    set_target_properties(${module} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
  endif()
  install(TARGETS ${module} LIBRARY DESTINATION fewbit_rx/kernels)
endfunction()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" FOR_X86_64)
check_cxx_symbol_exists(__ARM_NEON "" FOR_NEON)
if(FEWBIT_SANITIZE AND NOT only STREQUAL avx512)
  # The widest tiles have the most padding, so a CPU without AVX-512 runs them in plain code.
  set(only sixteen_lanes)
  add_kernels(sixteen_lanes 16 -Wno-psabi)
endif()
if(FOR_NEON)
  add_kernels(neon 4)
else()
  add_kernels(baseline 4)
endif()
if(FOR_X86_64)
  add_kernels(avx2 8 -mavx2 -mfma)
  add_kernels(avx512 16 -mavx512f -mavx512vl -mavx512bw -mavx512dq -mfma)
endif()
