#include "core/dequantize.hpp"

#include "flat/steps.hpp"

namespace fewbit {
namespace {

constexpr Index STEP = 4; // vectors at a time: as many codes as `Words` pads a row to

// Writes E[ξ] of one row's codes, and gives their mean curvature.
float score(const Adc& adc, const Words& words, const float* mean, Index count, float deviation,
            float* scores) {
    const Lanes per_deviation = splat(1 / deviation);
    Lanes curvatures{};
    const auto visit = [&](Index first, const float* centre, const auto& weight) FEWBIT_INLINE {
        Adc::Parts<STEP> codes;
        Adc::Parts<STEP> means;
        in_step<STEP>([&](Index i) FEWBIT_INLINE {
            codes[i] = words.in_turn(0, first + i * LANES);
            means[i] = load(centre + i * LANES);
        });
        const auto found = adc.moments(codes, means, per_deviation);
        in_step<STEP>([&](Index i) FEWBIT_INLINE {
            store(scores + first + i * LANES, found[i].first);
            curvatures += weight(i) * found[i].curvature();
        });
    };
    Index first = 0;
    for (; first + STEP * LANES <= count; first += STEP * LANES) {
        visit(first, mean + first, [](Index) { return 1.0F; });
    }
    if (first < count) {
        std::array<float, STEP * LANES> last{};
        std::copy(mean + first, mean + count, last.begin());
        visit(first, last.data(), [&](Index i) { return first_lanes(count - first - i * LANES); });
    }
    return std::max(sum_of(curvatures) / static_cast<float>(count), 1e-3F);
}

} // namespace

void Dequantizer::run(const Codes& codes) const {
    const Index count = 2 * codes.times;
    Words words(1, codes.times);
    Floats scores(round_up(count, STEP * LANES));
    for (Index row = 0; row < codes.blocks * codes.antennas; ++row) {
        const Index block = row / codes.antennas;
        words.read_times(codes.antenna(block, row % codes.antennas), 0, 0, codes.times);
        const auto* centre = reinterpret_cast<const float*>(mean) + row * count;
        auto* out = reinterpret_cast<float*>(samples) + row * count;
        const float deviation = std::sqrt(variance[row] / 2);
        const Adc adc(codes.bits, step[block]);
        const float share = score(adc, words, centre, count, deviation, scores.data());
        const float gain = deviation / share;
        error_var[row] = variance[row] * (1 / share - 1);
        for (Index i = 0; i < count; i += LANES) {
            store_first(out + i, count - i,
                        load_first(centre + i, count - i) + gain * load(&scores[i]));
        }
    }
}

} // namespace fewbit
