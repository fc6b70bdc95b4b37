// Vectors as wide as the instruction set that this copy of the sources is compiled for.
#pragma once

#include "twins.hpp" // the constants that twins.py takes from the Python twins

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <vector>

// For the pieces of an inner loop: a call there would push its sums out of the registers.
#define FEWBIT_INLINE __attribute__((always_inline))

namespace fewbit {

using Index = std::ptrdiff_t;

constexpr Index LANES = FEWBIT_LANES;
using Lanes = float __attribute__((vector_size(4 * FEWBIT_LANES)));
using Integers = std::int32_t __attribute__((vector_size(4 * FEWBIT_LANES)));
using Unsigned = std::uint32_t __attribute__((vector_size(4 * FEWBIT_LANES)));

constexpr Index LINE_VECTORS = 64 / sizeof(Lanes); // that fill one line of the cache

// A tile is one or two pairs of vectors wide, and a strip is one of its rows.
constexpr Index PAIR = 2 * LANES;
constexpr Index WIDEST = 4;
using Strip = std::array<Lanes, WIDEST>;

// A zeroed array with signed indices. It is a std::vector, so the sanitizers see its ends.
template <class Value> class Buffer {
  public:
    explicit Buffer(Index size = 0) : values_(static_cast<std::size_t>(size)) {}
    Value& operator[](Index index) { return data()[index]; }
    const Value& operator[](Index index) const { return data()[index]; }
    [[nodiscard]] Value* data() { return values_.data(); }
    [[nodiscard]] const Value* data() const { return values_.data(); }
    [[nodiscard]] Index size() const { return std::ssize(values_); }

  private:
    std::vector<Value> values_;
};
using Floats = Buffer<float>;
using Strips = Buffer<Strip>;

constexpr Index round_up(Index value, Index unit) { return (value + unit - 1) / unit * unit; }

inline Lanes splat(float value) { return value - Lanes{}; }

struct __attribute__((packed)) Unaligned {
    Lanes values;
};
inline Lanes load(const float* from) { return reinterpret_cast<const Unaligned*>(from)->values; }
// NOLINTNEXTLINE(readability-non-const-parameter): it does not see through the cast
inline void store(float* to, Lanes values) { reinterpret_cast<Unaligned*>(to)->values = values; }

// These two touch only the first `count` floats, if that is less than a vector.
inline Lanes load_first(const float* from, Index count) {
    if (count >= LANES) {
        return load(from);
    }
    Lanes values{};
    std::memcpy(&values, from, sizeof(float) * static_cast<std::size_t>(count));
    return values;
}
inline void store_first(float* to, Index count, Lanes values) {
    if (count >= LANES) {
        store(to, values);
    } else {
        std::memcpy(to, &values, sizeof(float) * static_cast<std::size_t>(count));
    }
}

// 0, 1, 2 and so on.
inline Lanes lane_numbers() {
    Lanes numbers{};
    for (int lane = 0; lane < LANES; ++lane) {
        numbers[lane] = static_cast<float>(lane);
    }
    return numbers;
}

// 1 in the first `count` lanes, and 0 in the rest.
inline Lanes first_lanes(Index count) {
    return lane_numbers() < static_cast<float>(count) ? splat(1) : Lanes{};
}

inline float sum_of(Lanes values) {
    using Quad = float __attribute__((vector_size(16)));
    Quad sum{};
    // A cast to an array would make GCC keep the caller's running sum in memory.
    for (int lane = 0; lane < LANES; lane += 4) {
        sum += Quad{values[lane], values[lane + 1], values[lane + 2], values[lane + 3]};
    }
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

// Runs each stage for i from 0 to N, before the next stage. A CPU looks too short a way ahead to
// overlap long chains of dependent instructions by itself.
template <Index N, class... Stages> FEWBIT_INLINE inline void in_step(const Stages&... stages) {
    const auto for_each = [](const auto& stage) FEWBIT_INLINE {
#pragma GCC unroll 8
        for (Index i = 0; i < N; ++i) {
            stage(i);
        }
    };
    (for_each(stages), ...);
}

// Cover `count` lanes with tiles: calls `work.operator()<U>(first lane)` for U vectors at a time.
template <class Work> void for_each_tile(Index count, const Work& work) {
    Index first = 0;
    for (; first + PAIR < count; first += 2 * PAIR) {
        work.template operator()<4>(first);
    }
    if (first < count) {
        work.template operator()<2>(first);
    }
}

} // namespace fewbit
