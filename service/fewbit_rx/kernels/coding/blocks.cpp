// A transport block's code blocks, each through all of its steps while it is in the cache.
#include <algorithm>

#include "coding/steps.hpp"

namespace fewbit {

using twin::steps::CERTAIN;

void pack_signs(const Soft* word, Index count, std::uint8_t* bytes) {
    static_assert(std::endian::native == std::endian::little);
    // The product moves the lowest bit of each of four values into the top four, in reverse.
    const auto nibble = [](const Soft* values) {
        std::uint64_t four = 0;
        std::memcpy(&four, values, sizeof four);
        return ((four >> 15) & 0x0001'0001'0001'0001U) * 0x8000'4000'2000'1000U >> 60;
    };
    for (Index i = 0; i < count; i += 8) {
        bytes[i / 8] = static_cast<std::uint8_t>(nibble(word + i) << 4 | nibble(word + i + 4));
    }
}

void Blocks::decode(const float* llr, const Soft* history, Index history_width, Index iterations,
                    std::uint32_t polynomial, std::uint8_t* bytes) const {
    const Index width = graph.columns * graph.lifting;
    const Index bits = matching.filler_first;
    const LdpcDecoder decode_word = ldpc_decoder(graph);
    for (Index i = 0; i < count; ++i) {
        if (passed[i]) {
            continue;
        }
        Soft* const word = words + i * width;
        std::uint8_t* const own = bytes + i * bits / 8;
        std::fill(std::copy_n(history + i * history_width, history_width, word), word + width,
                  Soft{0});
        matching.recover(llr + bounds[2 * i], bounds[2 * i + 1] - bounds[2 * i], word);
        std::fill(word + bits, word + matching.filler_stop, LARGEST_LLR);
        const bool converged = decode_word(word, iterations);
        pack_signs(word, bits, own);
        passed[i] = converged && (polynomial == 0 || crc_remainder(own, bits / 8, polynomial) == 0);
    }
}

void Blocks::extrinsic(const float* llr, float trust, float* out) const {
    const Index width = graph.columns * graph.lifting;
    for (Index i = 0; i < count; ++i) {
        const Index first = bounds[2 * i];
        Buffer<Soft> sent(bounds[2 * i + 1] - first);
        const Soft* const word = words + i * width;
        if (passed[i]) {
            Buffer<Soft> bits(width);
            std::transform(word, word + matching.filler_first, bits.data(),
                           [](Soft value) { return static_cast<Soft>(value < 0 ? 1 : 0); });
            encode_ldpc(graph, bits.data());
            matching.select(bits.data(), sent.size(), sent.data());
            std::transform(sent.data(), sent.data() + sent.size(), out + first,
                           [](Soft bit) { return CERTAIN * static_cast<float>(1 - 2 * bit); });
            continue;
        }
        matching.select(word, sent.size(), sent.data());
        std::transform(sent.data(), sent.data() + sent.size(), llr + first, out + first,
                       [trust](Soft posterior, float own) {
                           return (static_cast<float>(posterior) - bounded_llr(own * LLR_STEPS)) *
                                  (trust / LLR_STEPS);
                       });
    }
}

} // namespace fewbit
