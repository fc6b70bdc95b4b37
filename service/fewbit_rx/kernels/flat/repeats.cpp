// The twin of `has_long_run` in phy/statistics/repeats.py. It runs on every call, so it reads few
// codes.
#include <algorithm>

#include "flat/steps.hpp"

namespace fewbit {
namespace {

constexpr Index NEEDED = twin::repeats::SHORTEST_RUN - 1; // repeats in a row
constexpr Index GLANCE = 4; // antennas that are compared before the first branch

// The I and Q codes of one time, side by side.
template <Index Width> unsigned pair_at(const std::uint8_t* row, Index time) {
    if constexpr (Width == 8) {
        return row[2 * time] | row[2 * time + 1] << 8U;
    } else {
        constexpr std::size_t PER_BYTE = 4 / Width;
        const auto place = static_cast<std::size_t>(time);
        const auto shift = 2 * Width * (PER_BYTE - 1 - place % PER_BYTE);
        return (row[place / PER_BYTE] >> shift) & ((1U << 2 * Width) - 1);
    }
}

template <Index Width> bool has_run(const Codes& codes, const std::uint8_t* block) {
    const auto change = [&](Index antenna, Index time) {
        const std::uint8_t* row = block + antenna * codes.antenna_step;
        return pair_at<Width>(row, time) ^ pair_at<Width>(row, time - 1);
    };
    const auto repeats = [&](Index time) {
        for (Index first = 0; first < codes.antennas; first += GLANCE) {
            unsigned changes = 0;
            in_step<GLANCE>(
                [&](Index i) { changes |= change(std::min(first + i, codes.antennas - 1), time); });
            if (changes != 0) {
                return false;
            }
        }
        return true;
    };
    // Any NEEDED times in a row hold a multiple of NEEDED.
    for (Index time = NEEDED; time < codes.times; time += NEEDED) {
        if (repeats(time)) {
            Index first = time;
            Index last = time;
            while (first > 1 && repeats(first - 1)) {
                --first;
            }
            while (last - first + 1 < NEEDED && last + 1 < codes.times && repeats(last + 1)) {
                ++last;
            }
            if (last - first + 1 >= NEEDED) {
                return true;
            }
        }
    }
    return false;
}

} // namespace

Index find_long_runs(const Codes& codes, std::uint8_t* found) {
    constexpr std::array BY_WIDTH{has_run<1>, has_run<2>, has_run<4>, has_run<8>};
    const auto search = BY_WIDTH[std::countr_zero(static_cast<unsigned>(codes.width))];
    Index count = 0;
    for (Index block = 0; block < codes.blocks; ++block) {
        found[block] = search(codes, codes.bytes + block * codes.block_step) ? 1 : 0;
        count += found[block];
    }
    return count;
}

} // namespace fewbit
