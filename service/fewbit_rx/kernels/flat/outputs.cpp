#include "flat/outputs.hpp"

#include <algorithm>
#include <cstring>

#include "core/functions.hpp"

namespace fewbit {
namespace {

// The loops here are plain, and the compiler turns them into vector code.

template <Index Depth> void interleave(SoftRows& rows, Index user, Index count, float* out) {
    const float* __restrict from = rows.llr(0, 2 * user);
    const Index bit_step = 2 * rows.users() * STRETCH;
    for (Index time = 0; time < count; ++time) {
        for (Index bit = 0; bit < Depth; ++bit) {
            out[2 * (time * Depth + bit)] = from[bit * bit_step + time];
            out[2 * (time * Depth + bit) + 1] = from[bit * bit_step + STRETCH + time];
        }
    }
}

void write_signs(const float* __restrict llr, Index count, std::uint8_t* __restrict bits) {
    for (Index i = 0; i < count; ++i) {
        bits[i] = llr[i] < 0 ? 1 : 0;
    }
}

// `bits` has room for seven more.
void write_packed(std::uint8_t* bits, Index count, std::uint8_t* packed) {
    std::fill_n(bits + count, 7, 0);
    for (Index byte = 0; 8 * byte < count; ++byte) {
        std::uint64_t eight = 0;
        std::memcpy(&eight, bits + 8 * byte, sizeof eight);
        // The product gathers each byte's lowest bit in its top byte, the first one highest.
        packed[byte] = static_cast<std::uint8_t>((eight * 0x8040201008040201U) >> 56U);
    }
}

// `llr` is padded to whole vectors, and is overwritten.
void write_quarters(float* __restrict llr, float scale, Index count, std::int8_t* __restrict out) {
    for (Index i = 0; i < count; i += LANES) {
        store(llr + i, within(load_first(llr + i, count - i) * (4 * scale), 127) + ROUNDER);
    }
    for (Index i = 0; i < count; ++i) {
        out[i] = static_cast<std::int8_t>(std::bit_cast<std::uint32_t>(llr[i]));
    }
}

void write_bits(const Outputs& out, SoftRows& rows, Index block, Index start, Index count) {
    constexpr std::array INTERLEAVERS{interleave<1>, interleave<2>, interleave<MAX_DEPTH>};
    std::array<float, 2 * MAX_DEPTH * STRETCH> llr;
    std::array<std::uint8_t, 2 * MAX_DEPTH * STRETCH + 7> bits;
    const Index per_symbol = 2 * rows.depth();
    const Index size = count * per_symbol;
    const float scale = out.llr_scale != nullptr ? out.llr_scale[block] : 1;
    for (Index user = 0; user < rows.users(); ++user) {
        const Index stream = block * rows.users() + user;
        const Index place = (stream * out.times + start) * per_symbol;
        INTERLEAVERS[rows.depth() - 1](rows, user, count, llr.data());
        if (out.bits != nullptr) {
            write_signs(llr.data(), size, out.bits + place);
        }
        if (out.packed_bits != nullptr) {
            const Index bytes = round_up(out.times * per_symbol, 8) / 8;
            write_signs(llr.data(), size, bits.data());
            write_packed(bits.data(), size,
                         out.packed_bits + stream * bytes + start * per_symbol / 8);
        }
        if (out.llr != nullptr) {
            std::transform(llr.data(), llr.data() + size, out.llr + place,
                           [scale](float value) { return value * scale; });
        }
        if (out.llr8 != nullptr) {
            write_quarters(llr.data(), scale, size, out.llr8 + place);
        }
    }
}

void write_symbols(const Outputs& out, SoftRows& rows, Index block, Index start, Index count) {
    for (Index user = 0; user < rows.users(); ++user) {
        const float* __restrict real = rows.mean(2 * user);
        Complex* symbols = out.symbols + (block * rows.users() + user) * out.times + start;
        auto* __restrict pairs = reinterpret_cast<float*>(symbols);
        for (Index time = 0; time < count; ++time) {
            pairs[2 * time] = real[time];
            pairs[2 * time + 1] = real[STRETCH + time];
        }
    }
}

} // namespace

void Outputs::write(SoftRows& rows, Index block, Index offset, Index count) const {
    const Index start = first + offset;
    if (symbols != nullptr) {
        write_symbols(*this, rows, block, start, count);
    }
    if (bits != nullptr || packed_bits != nullptr || llr != nullptr || llr8 != nullptr) {
        write_bits(*this, rows, block, start, count);
    }
    const auto copy_rows = [&](const float* from, Index height, float* to) {
        for (Index row = 0; to != nullptr && offset < row_times && row < height; ++row) {
            std::copy_n(from + row * STRETCH, std::min(count, row_times - offset),
                        to + (block * height + row) * row_times + offset);
        }
    };
    copy_rows(rows.mean(0), 2 * rows.users(), mean_rows);
    copy_rows(rows.variance(0), 2 * rows.users(), variance_rows);
    copy_rows(rows.value(0), 2 * rows.users(), value_rows);
    copy_rows(rows.value_var(0), rows.users(), value_var_rows);
    copy_rows(rows.linear(0), 2 * rows.users(), linear_rows);
    copy_rows(rows.llr(0, 0), 2 * rows.users() * rows.depth(), llr_rows);
}

} // namespace fewbit
