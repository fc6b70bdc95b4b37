// The checks of a code's description, for each binding that takes one.
#pragma once

#include <nanobind/stl/array.h>
#include <nanobind/stl/tuple.h>

#include "binding/arrays.hpp"
#include "coding/steps.hpp"

namespace fewbit {

using Edges = const In<std::int32_t>&;
using Places = const std::array<Index, 6>&;
using Bounds = const In<std::int64_t>&;
using Code =
    std::tuple<std::tuple<In<std::int32_t>, Index, Index>, std::array<Index, 6>, In<std::int64_t>>;

// For words of this width.
Graph graph_of(Edges edges, Index lifting, Index information_columns, Index width);
// For `count` such words, whose bounds lie among so many sent bits.
Matching matching_of(Places places, Bounds bounds, Index count, Index width, Index sent);
void check_polynomial(std::uint32_t polynomial);

} // namespace fewbit
