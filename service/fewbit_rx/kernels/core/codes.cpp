#include "core/codes.hpp"

#include <algorithm>
#include <cstring>

namespace fewbit {
namespace {

static_assert(std::endian::native == std::endian::little, "a word's low byte must come first");

// The codes in each value of a packed byte.
template <unsigned Width> constexpr auto unpacking_table() {
    std::array<std::array<std::uint8_t, 8 / Width>, 256> table{};
    for (unsigned byte = 0; byte < table.size(); ++byte) {
        for (unsigned i = 0; i < 8 / Width; ++i) {
            table[byte][i] = (byte >> (8 - Width * (i + 1))) & ((1U << Width) - 1);
        }
    }
    return table;
}

template <unsigned Width> void unpack(const std::uint8_t* bytes, Index count, std::uint16_t* out) {
    static constexpr auto TABLE = unpacking_table<Width>();
    for (Index time = 0; time < count; time += 4 / Width) {
        std::memcpy(out + time, TABLE[*bytes++].data(), 8 / Width);
    }
}

// It writes whole bytes' worth of times: up to three more than `count`.
void read_row(const Codes& codes, Index block, Index antenna, Index first, Index count,
              std::uint16_t* out) {
    const std::uint8_t* bytes = codes.bytes + block * codes.block_step +
                                antenna * codes.antenna_step + first * codes.width / 4;
    switch (codes.width) {
    case 1:
        unpack<1>(bytes, count, out);
        break;
    case 2:
        unpack<2>(bytes, count, out);
        break;
    case 4:
        unpack<4>(bytes, count, out);
        break;
    default:
        std::memcpy(out, bytes, 2 * static_cast<std::size_t>(count));
    }
}

} // namespace

void Words::read_times(const Codes& codes, Index block, Index first, Index count, Index lane) {
    for (Index antenna = 0; antenna < codes.antennas; ++antenna) {
        read_row(codes, block, antenna, first, count, &words_[antenna * stride_ + lane]);
    }
}

void Words::read_antennas(const Codes& codes, Index block, Index first_row) {
    // Four antennas at a time, which makes one 8-byte store for each symbol time.
    constexpr Index TIMES = 256;
    std::array<std::array<std::uint16_t, TIMES>, 4> rows{};
    std::array<std::uint64_t, TIMES> fours;
    for (Index first = 0; first < codes.times; first += TIMES) {
        const Index count = std::min(TIMES, codes.times - first);
        for (Index antenna = 0; antenna < codes.antennas; antenna += 4) {
            for (Index i = 0; i < std::min<Index>(4, codes.antennas - antenna); ++i) {
                read_row(codes, block, antenna + i, first, count, rows[i].data());
            }
            for (Index time = 0; time < count; ++time) {
                const std::uint32_t low = rows[0][time] | std::uint32_t{rows[1][time]} << 16U;
                const std::uint32_t high = rows[2][time] | std::uint32_t{rows[3][time]} << 16U;
                fours[time] = low | std::uint64_t{high} << 32U;
            }
            std::uint16_t* to = &words_[(first_row + first) * stride_ + antenna];
            for (Index time = 0, stride = stride_; time < count; ++time) {
                std::memcpy(to + time * stride, &fours[time], sizeof fours[time]);
            }
        }
    }
}

} // namespace fewbit
