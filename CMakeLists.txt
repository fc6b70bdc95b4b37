# Builds the kernels once for each instruction set. Nothing here looks at the build machine's CPU.
cmake_minimum_required(VERSION 3.20...3.31)
project(fewbit_kernels LANGUAGES CXX)

option(FEWBIT_WERROR "Treat warnings as errors" OFF)
option(FEWBIT_SANITIZE "Build with AddressSanitizer and UBSan, and add the 16-lane twin" OFF)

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
file(GLOB sources CONFIGURE_DEPENDS "${root}/*/*.cpp")

# A module each, so that the linker can never hand one set's inline function to another.
function(add_kernels module instruction_set lanes)
  nanobind_add_module(${module} NB_STATIC NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN fewbit${module}
                      ${sources})
  target_include_directories(${module} PRIVATE "${root}")
  target_compile_definitions(${module} PRIVATE FEWBIT_MODULE=${module} FEWBIT_LANES=${lanes}
                             FEWBIT_INSTRUCTION_SET="${instruction_set}")
  target_compile_options(${module} PRIVATE ${ARGN} -ffp-contract=fast -fno-math-errno -Wall -Wextra
                         $<$<BOOL:${FEWBIT_WERROR}>:-Werror>)
  # GCC would undo the interleaving that `in_step` writes out.
  target_compile_options(${module} PRIVATE $<$<AND:$<CXX_COMPILER_ID:GNU>,$<CONFIG:Release>>:-fno-tree-ter>)
  if(FEWBIT_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(${module} PRIVATE ${sanitizers} -O1 -g1)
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
if(FOR_NEON)
  add_kernels(_baseline neon 4)
else()
  add_kernels(_baseline baseline 4)
endif()
if(FOR_X86_64)
  add_kernels(_avx2 avx2 8 -mavx2 -mfma)
  add_kernels(_avx512 avx512 16 -mavx512f -mavx512vl -mavx512bw -mavx512dq -mfma)
endif()
if(FEWBIT_SANITIZE)
  # AVX-512's tiles and padding in any CPU's instructions, for the machines that lack it.
  add_kernels(_sixteen_lanes sixteen_lanes 16 -Wno-psabi)
endif()
