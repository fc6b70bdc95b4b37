// NumPy arrays to the pointers that kernels take. Every shape and stride is checked here, and a
// misfit raises ValueError or TypeError. No kernel indexes by a code, so any byte is safe.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "binding/interpreter.hpp"
#include "core/codes.hpp"
#include "core/denormals.hpp"
#include "core/matrices.hpp"
#include "core/thresholds.hpp"

namespace fewbit {

namespace nb = nanobind;

template <class Value> using Contiguous = nb::ndarray<Value, nb::c_contig, nb::device::cpu>;
template <class Value> using In = Contiguous<const Value>;

inline void require(bool holds, const char* problem) {
    if (!holds) {
        throw std::invalid_argument(problem);
    }
}

template <class Array> Index extent(const Array& array, std::size_t axis) {
    require(axis < array.ndim(), "an array has too few axes");
    return static_cast<Index>(array.shape(axis));
}

// The array's data, once it has this shape; null for None.
template <class Value>
Value* shaped(const Contiguous<Value>& array, const char* name,
              std::initializer_list<Index> shape) {
    if (!array.is_valid()) {
        return nullptr;
    }
    if (!std::equal(shape.begin(), shape.end(), array.shape_ptr(),
                    array.shape_ptr() + array.ndim())) {
        std::string expected;
        for (const Index size : shape) {
            expected += (expected.empty() ? "" : ", ") + std::to_string(size);
        }
        throw std::invalid_argument(std::string(name) + " must have shape [" + expected + "]");
    }
    if (reinterpret_cast<std::uintptr_t>(array.data()) % alignof(Value) != 0) {
        throw std::invalid_argument(std::string(name) + " is not aligned in memory");
    }
    return array.data();
}

using Values = const In<float>&;
using Entries = const In<Complex>&;
template <class Value> using Out = const Contiguous<Value>&;

// Never converted: a copy would take an output's results away.
inline auto exact(const char* name) { return nb::arg(name).noconvert(); }
inline auto optional(const char* name) { return nb::arg(name).noconvert() = nb::none(); }

inline void check_users(Index users) {
    require(users >= 1 && users <= MAX_USERS, "K must be 1 to 32");
}

// From [1, N or 1, 2, 2^b - 1], or from None for a uniform ADC.
inline Thresholds thresholds_for(Values thresholds, Index antennas, int bits) {
    if (!thresholds.is_valid()) {
        return {};
    }
    const Index adcs = extent(thresholds, 1) == 1 ? 1 : antennas;
    const Index count = (Index{1} << bits) - 1;
    return {shaped(thresholds, "thresholds", {1, adcs, 2, count}), adcs, count};
}

// Codes, and the array that holds them.
struct HeldCodes {
    using Rows = nb::ndarray<const std::uint8_t, nb::ndim<3>, nb::device::cpu>;

    HeldCodes(const Rows& rows, Index times, int bits, int width)
        : rows(rows), codes{rows.data(),
                            extent(rows, 0),
                            extent(rows, 1),
                            times,
                            rows.stride(0),
                            rows.stride(1),
                            bits,
                            width} {
        require(bits >= 1 && bits <= 4, "bits must be from 1 to 4");
        require(width >= bits && 8 % width == 0, "width must be 1, 2, 4 or 8, and hold the bits");
        require(rows.size() > 0 && times > 0, "there must be some codes");
        const Index bytes = extent(rows, 2);
        require(times <= 4 * bytes && bytes == (times * width + 3) / 4,
                "rows must have just the bytes that the times take");
        require(bytes == 1 || rows.stride(2) == 1, "each row's bytes must be contiguous");
    }

    Rows rows;
    Codes codes;
};

// Held while a kernel runs.
struct Computing {
    nb::gil_scoped_release unlocked;
    FlushedDenormals flushed;
};

// The same for one of the many short steps of a slot.
struct Stepping {
    ReleasedInterpreter released;
    FlushedDenormals flushed;
};

void bind_flat(nb::module_& module);
void bind_steps(nb::module_& module);
void bind_tracking(nb::module_& module);
void bind_ofdm_plan(nb::module_& module);
void bind_ofdm(nb::module_& module);
void bind_still(nb::module_& module);
void bind_coding(nb::module_& module);

} // namespace fewbit
