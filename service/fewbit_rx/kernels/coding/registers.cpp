// The two shift registers, each many bits at a time.
#include <algorithm>

#include "coding/steps.hpp"

namespace fewbit {

std::uint32_t crc_remainder(const std::uint8_t* bytes, Index count, std::uint32_t polynomial) {
    // The register is kept at the top of the word, whatever the polynomial's degree.
    const int spare = std::countl_zero(polynomial) + 1;
    const std::uint32_t taps = polynomial << spare;
    std::array<std::uint32_t, 256> table{};
    std::uint32_t entry = taps;
    for (std::size_t bit = 1; bit < table.size(); bit *= 2) {
        for (std::size_t lower = 0; lower < bit; ++lower) {
            table[bit + lower] = entry ^ table[lower];
        }
        entry = (entry << 1) ^ ((entry >> 31) * taps);
    }
    std::uint32_t state = 0;
    for (Index i = 0; i < count; ++i) {
        state = (state << 8) ^ table[(state >> 24) ^ bytes[i]];
    }
    return state >> spare;
}

void gold_sequence(std::uint32_t seed, Index count, std::uint8_t* bits) {
    constexpr int STEP = 16; // bits at a time; the taps allow up to 28
    constexpr int LENGTH = twin::sequences::REGISTER;
    using twin::sequences::DISCARDED;
    constexpr std::uint32_t NEW_BITS = (1U << STEP) - 1;
    std::uint32_t first = 1;
    std::uint32_t second = seed & ((1U << LENGTH) - 1);
    for (Index place = -DISCARDED; place < count; place += STEP) {
        if (place >= 0) {
            // The product copies a byte to all eight, and the mask keeps bit i in byte i.
            const auto spread = [](std::uint64_t byte) {
                const std::uint64_t kept = (byte * 0x0101'0101'0101'0101U) & 0x8040'2010'0804'0201U;
                return ((kept + 0x7F7F'7F7F'7F7F'7F7FU) >> 7) & 0x0101'0101'0101'0101U;
            };
            const std::uint32_t sum = first ^ second;
            const std::array next{spread(sum & 0xFFU), spread((sum >> 8) & 0xFFU)};
            static_assert(std::endian::native == std::endian::little);
            if (count - place >= STEP) {
                std::memcpy(bits + place, next.data(), STEP);
            } else {
                std::memcpy(bits + place, next.data(), static_cast<std::size_t>(count - place));
            }
        }
        first = (first >> STEP) | ((first ^ (first >> 3)) & NEW_BITS) << (LENGTH - STEP);
        second =
            (second >> STEP) | ((second ^ (second >> 1) ^ (second >> 2) ^ (second >> 3)) & NEW_BITS)
                                   << (LENGTH - STEP);
    }
}

} // namespace fewbit
