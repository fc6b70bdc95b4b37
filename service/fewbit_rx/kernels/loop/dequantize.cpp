#include "core/dequantize.hpp"

#include "loop/steps.hpp"

namespace fewbit {

void Dequantizer::run(const Codes& codes) const {
    const Index times = codes.times;
    Words words(1, times);
    Buffer<std::array<Lanes, 2>> scores(round_up(times, LANES) / LANES);
    for (Index row = 0; row < codes.blocks * codes.antennas; ++row) {
        const Index block = row / codes.antennas;
        words.read_times(codes.antenna(block, row % codes.antennas), 0, 0, times);
        const float deviation = std::sqrt(variance[row] / 2);
        const Adc adc(codes.bits, step[block]);
        Lanes curvatures{};
        for (Index time = 0; time < times; time += LANES) {
            const auto centre = load_pairs(mean + row * times + time, times - time);
            const auto [real, imag] =
                adc.moments(words.codes(0, time), centre, splat(1 / deviation));
            scores[time / LANES] = {real.first, imag.first};
            curvatures += first_lanes(times - time) * (real.curvature() + imag.curvature());
        }
        const float share = std::max(sum_of(curvatures) / static_cast<float>(2 * times), 1e-3F);
        const float gain = deviation / share;
        error_var[row] = variance[row] * (1 / share - 1);
        for (Index time = 0; time < times; time += LANES) {
            const auto [real, imag] = load_pairs(mean + row * times + time, times - time);
            const auto& score = scores[time / LANES];
            store_pairs(samples + row * times + time, times - time, real + gain * score[0],
                        imag + gain * score[1]);
        }
    }
}

} // namespace fewbit
