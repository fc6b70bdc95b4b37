#include "flat/steps.hpp"

namespace fewbit {

void find_mean_squares(const Codes& codes, float* found) {
    const auto middle = static_cast<float>((1 << codes.bits) - 1) / 2;
    Words words(codes.antennas, codes.times);
    for (Index block = 0; block < codes.blocks; ++block) {
        words.read_times(codes, block, 0, codes.times);
        Lanes sum{};
        for (Index t = 0; t < codes.times; t += LANES) {
            Lanes column{};
            for (Index n = 0; n < codes.antennas; ++n) {
                const auto [re, im] = words.codes(n, t);
                column += (re - middle) * (re - middle) + (im - middle) * (im - middle);
            }
            sum += column * first_lanes(codes.times - t);
        }
        found[block] = sum_of(sum) / static_cast<float>(2 * codes.antennas * codes.times);
    }
}

} // namespace fewbit
