// The arrays of the tracking loop, and arithmetic on them.
#pragma once

#include "core/levels.hpp"
#include "core/pairs.hpp"

namespace fewbit::tracking {

constexpr Index RUN = twin::piece::RUN;
constexpr float TINY = twin::arrays::TINY;
constexpr float TURN = 2 * std::numbers::pi_v<float>;
constexpr float DEGREE = TURN / 360;

template <class Value> class Rows {
  public:
    Rows(Index rows, Index length) : length_(length), values_(rows * length) {}
    Value* operator[](Index row) { return values_.data() + row * length_; }
    const Value* operator[](Index row) const { return values_.data() + row * length_; }
    void fill(const Value& value) { std::fill_n(values_.data(), values_.size(), value); }

  private:
    Index length_;
    Buffer<Value> values_;
};

// Complex rows over time.
struct Waveforms {
    Waveforms(Index rows, Index times) : re(rows, times), im(rows, times) {}
    [[nodiscard]] Pair at(Index row, Index time) const {
        return {load(re[row] + time), load(im[row] + time)};
    }
    [[nodiscard]] Pair one(Index row, Index time) const {
        return {splat(re[row][time]), splat(im[row][time])};
    }
    void set(Index row, Index time, const Pair& value) {
        store(re[row] + time, value.re);
        store(im[row] + time, value.im);
    }

    Rows<float> re, im;
};

inline float real(Index count) { return static_cast<float>(count); }
inline float squared(float value) { return value * value; }
inline Complex total_of(const Pair& values) { return {sum_of(values.re), sum_of(values.im)}; }

inline Complex entry_of(const Pair* column, Index row) {
    return {column[row / LANES].re[row % LANES], column[row / LANES].im[row % LANES]};
}

// sum + a·b, and sum + a·conj(b), in four fused steps.
FEWBIT_INLINE inline Pair plus_product(const Pair& sum, const Pair& a, const Pair& b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
FEWBIT_INLINE inline Pair plus_inner(const Pair& sum, const Pair& a, const Pair& b) {
    return {sum.re + a.re * b.re + a.im * b.im, sum.im + a.im * b.re - a.re * b.im};
}

// Lane i of the result is the sum of vector i's lanes. It uses the vectors up.
FEWBIT_INLINE inline Lanes sums_of(std::array<Lanes, LANES>& vectors) {
#pragma GCC unroll 4
    for (Index count = LANES / 2; count > 0; count /= 2) {
#pragma GCC unroll 8
        for (Index i = 0; i < count; ++i) {
            vectors[i] = alternate_lanes<0>(vectors[2 * i], vectors[2 * i + 1]) +
                         alternate_lanes<1>(vectors[2 * i], vectors[2 * i + 1]);
        }
    }
    return vectors[0];
}

// Lane i is the inner product of row i with `weights`. Each is so many vectors long.
inline Pair inner_products(const Pair* rows, const Pair* weights, Index vectors) {
    constexpr Index TOGETHER = 4; // rows, whose sums fill the multipliers
    std::array<Lanes, LANES> re;
    std::array<Lanes, LANES> im;
    for (Index i = 0; i < LANES; i += TOGETHER) {
        std::array<Pair, TOGETHER> sums{};
        for (Index v = 0; v < vectors; ++v) {
            in_step<TOGETHER>([&](Index j) FEWBIT_INLINE {
                sums[j] = plus_inner(sums[j], rows[(i + j) * vectors + v], weights[v]);
            });
        }
        in_step<TOGETHER>([&](Index j) FEWBIT_INLINE {
            re[i + j] = sums[j].re;
            im[i + j] = sums[j].im;
        });
    }
    return {sums_of(re), sums_of(im)};
}

// exp(j·angle).
inline Pair phasor_of(Lanes angle) {
    const Lanes cycles = angle * (1 / TURN);
    const Lanes half = (cycles - ((cycles + ROUNDER) - ROUNDER)) * (TURN / 2);
    const Lanes square = half * half;
    Lanes sine = splat(1);
    Lanes cosine = splat(1);
    for (const float order : {10.0F, 8.0F, 6.0F, 4.0F, 2.0F}) {
        sine = 1 - sine * square * (1 / (order * (order + 1)));
        cosine = 1 - cosine * square * (1 / (order * (order - 1)));
    }
    const Pair root{cosine, sine * half};
    return root * root;
}

// ln of the sum of exp(-|value - point|²/noise) over the constellation, and the posterior's mean.
template <Index DEPTH> Lanes nearness_at(const Pair& value, Lanes per_noise, Pair& mean) {
    const LevelWeights levels(value, per_noise, DEPTH);
    std::array<Lanes, 2> total{};
    std::array<Lanes, 2> first{};
    levels.visit([&](Index axis, Index, Lanes away, Lanes weight) FEWBIT_INLINE {
        total[axis] += weight;
        first[axis] += weight * away;
    });
    const Lanes spacing = splat(level_spacing(DEPTH));
    const Lanes both = total[0] * total[1];
    mean =
        (levels.nearest() + Pair{first[0] * total[1], first[1] * total[0]} * (1 / both)) * spacing;
    return logarithm(both) - (value - levels.nearest() * spacing).power() * per_noise;
}

inline Lanes nearness(const Pair& value, Lanes per_noise, Index depth, Pair& mean) {
    constexpr std::array BY_DEPTH{nearness_at<1>, nearness_at<2>, nearness_at<3>};
    return BY_DEPTH[depth - 1](value, per_noise, mean);
}

} // namespace fewbit::tracking
