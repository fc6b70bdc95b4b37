// One grant's code blocks, each from its symbols to its bytes while it is in the cache.
#include "still/still.hpp"

namespace fewbit::still {
namespace {

using HalfSofts = Soft __attribute__((vector_size(2 * FEWBIT_LANES)));
using Bytes = std::uint8_t __attribute__((vector_size(FEWBIT_LANES)));

class GrantDecoder {
  public:
    GrantDecoder(const Slot& slot, const Allocation& allocation, const Grant& grant,
                 const Symbols& symbols)
        : grant_(grant), symbols_(symbols), order_(grant.matching.order),
          width_(allocation.subcarriers.size() * std::ssize(grant.ports)),
          total_(grant.bounds[2 * grant.count - 1] / order_),
          longest_(total_ - grant.bounds[2 * grant.count - 2] / order_ + LANES),
          word_size_(grant.graph.columns * grant.graph.lifting), flips_(total_ + 2 * LANES),
          softs_(order_ * longest_ + word_size_), word_(&softs_[order_ * longest_]) {
        for (const Index m : allocation.data_symbols()) {
            times_.push_back(slot.times[m]);
        }
        store(symbols.values.real(0) + total_, Lanes{});
        store(symbols.values.imag(0) + total_, Lanes{});
    }

    // By Shannon's formula, with a gap.
    [[nodiscard]] bool has_a_chance() const {
        Lanes nats{};
        const float most = std::exp2(as_float(order_));
        for (Index i = 0; i < width_; i += LANES) {
            const Lanes sinr = load(&symbols_.weights[i]);
            nats += logarithm(at_most(1 + at_least(sinr, 0) / twin::still::CODING_GAP, most));
        }
        const float bits = as_float(grant_.count * grant_.matching.filler_first) / as_float(total_);
        return sum_of(nats) / as_float(width_) > bits * std::numbers::ln2_v<float>;
    }

    // That of a flat channel with the same mean square error, at so many times the noise.
    [[nodiscard]] float sinr(float calibration) const {
        Lanes errors{};
        for (Index i = 0; i < width_; i += LANES) {
            errors +=
                first_lanes(width_ - i) * calibration / (load(&symbols_.weights[i]) + calibration);
        }
        return as_float(width_) / sum_of(errors) - 1;
    }

    // Whether the CRC holds. `with_word(i, span)` meets each code block's word once it has decoded.
    bool run(const auto& with_word) {
        find_flips();
        const LdpcDecoder decode_word = ldpc_decoder(grant_.graph);
        const Matching& matching = grant_.matching;
        const Index length = matching.filler_first / 8;
        const Index kept = length - (grant_.count > 1 ? twin::mcs::LONG_CRC / 8 : 0);
        for (Index i = 0; i < grant_.count; ++i) {
            const Span span{grant_.bounds[2 * i] / order_, grant_.bounds[2 * i + 1] / order_};
            demap(span);
            std::fill_n(word_, word_size_, Soft{0});
            matching.add(softs_.data(), longest_, span.size(), word_);
            if (grant_.words != nullptr) {
                std::copy_n(word_, word_size_, grant_.words + i * word_size_);
            }
            std::fill(word_ + matching.filler_first, word_ + matching.filler_stop, LARGEST_LLR);
            if (!decode_word(word_, twin::block_decoder::ITERATIONS)) {
                return false;
            }
            // The transport block's CRC covers them all, so their own are left out.
            pack_signs(word_, 8 * kept, grant_.bytes + i * kept);
            with_word(i, span);
        }
        return crc_remainder(grant_.bytes, grant_.count * kept, grant_.polynomial) == 0;
    }

    // Some of a code block's symbols, against those that its decoded word gives.
    void compare(Span span) {
        using twin::still::COMPARED, twin::still::STRIDE_UNIT;
        const Index stride = span.size() / COMPARED / STRIDE_UNIT * STRIDE_UNIT + 1;
        each_sent(span, stride, [&](Index place, Complex sent) {
            const Complex seen{symbols_.values.real(0)[place], symbols_.values.imag(0)[place]};
            const auto [symbol, column] =
                std::div(static_cast<int>(place), static_cast<int>(width_));
            const float weight = symbols_.weights[column];
            const double time = times_[symbol];
            const double power = weight * std::norm(sent);
            const double phase = weight * (seen.imag() * sent.real() - seen.real() * sent.imag());
            misfit_ += weight * std::norm(seen - sent);
            compared_ += 1;
            line_ = {line_[0] + power, line_[1] + power * time, line_[2] + power * time * time,
                     line_[3] + phase, line_[4] + phase * time};
        });
    }

    // Puts those that its decoded word gives in place of all its symbols.
    void overwrite(Span span) const {
        each_sent(span, 1, [&](Index place, Complex sent) {
            symbols_.values.real(0)[place] = sent.real();
            symbols_.values.imag(0)[place] = sent.imag();
        });
    }

    // The decoded symbols' noise, over what their weights say.
    [[nodiscard]] float calibration() const { return misfit_ / compared_ + TINY; }
    // How fast their phase turns, in radians an FFT length.
    [[nodiscard]] float offset() const {
        const auto [weight, time, square, phase, both] = line_;
        return static_cast<float>((weight * both - time * phase) /
                                  (weight * square - time * time + TINY));
    }

  private:
    // A byte for each symbol, whose bit j scrambles the symbol's bit j.
    void find_flips() const {
        GoldBits bits(grant_.seed, 0);
        const auto order = static_cast<int>(order_);
        const std::uint32_t pair = (1U << 2 * order) - 1;
        const std::uint32_t single = ((1U << order) - 1) * 0x10001U;
        for (Index i = 0; i < total_ + LANES; i += 4) {
            const std::uint32_t four = bits.next(4 * order);
            const std::uint32_t pairs = (four & pair) | four >> 2 * order << 16;
            const std::uint32_t bytes = (pairs & single) | (pairs >> order & single) << 8;
            std::memcpy(&flips_[i], &bytes, sizeof bytes);
        }
    }

    // Into `softs_` [order, longest]. An LLR grows with the distance from its bit's nearest edge.
    void demap(Span span) const {
        const Index depth = order_ / 2;
        const float spacing = level_spacing(depth);
        for (Index first = span.first; first < span.stop;) {
            const Index column = first % width_;
            const Index count = std::min({LANES, span.stop - first, width_ - column});
            const Lanes scale = load(&symbols_.weights[column]) * (2 * spacing * LLR_STEPS);
            Bytes bytes;
            std::memcpy(&bytes, &flips_[first], sizeof bytes);
            Unsigned flips = __builtin_convertvector(bytes, Unsigned);
            Soft* to = &softs_[first - span.first];
            const auto put = [&](Lanes margin) FEWBIT_INLINE {
                const auto llr =
                    std::bit_cast<Lanes>(std::bit_cast<Unsigned>(margin * scale) ^ flips << 31);
                const Lanes bounded = at_most(at_least(llr, -LARGEST_LLR), LARGEST_LLR);
                const auto softs =
                    __builtin_convertvector(__builtin_convertvector(bounded, Integers), HalfSofts);
                std::memcpy(to, &softs, sizeof softs);
                flips >>= 1;
                to += longest_;
            };
            Pair margins = symbols_.values.at(0, first);
            for (Index left = depth; left > 0; --left) {
                put(margins.re);
                put(margins.im);
                const float edge = spacing * as_float(Index{1} << left) / 4;
                margins = {edge - magnitude(margins.re), edge - magnitude(margins.im)};
            }
            first += count;
        }
    }

    // Calls visit(place, symbol) for each `stride`th symbol that the decoded word gives.
    void each_sent(Span span, Index stride, const auto& visit) const {
        const Index depth = order_ / 2;
        const float half = level_spacing(depth) / 2;
        grant_.matching.select(word_, span.size() * order_, softs_.data());
        for (Index i = 0; i < span.size(); i += stride) {
            const Index place = span.first + i;
            std::array<float, 2> sent{};
            for (Index axis = 0; axis < 2; ++axis) {
                Index level = 1;
                for (Index bit = depth - 1; bit >= 0; --bit) {
                    const Index j = 2 * bit + axis;
                    const Index one = (softs_[i * order_ + j] >> 15 ^ flips_[place] >> j) & 1;
                    level = bit > 0 ? (Index{1} << (depth - bit)) - (1 - 2 * one) * level
                                    : (1 - 2 * one) * level;
                }
                sent[axis] = as_float(level) * half;
            }
            visit(place, Complex{sent[0], sent[1]});
        }
    }

    const Grant& grant_;
    const Symbols& symbols_;
    Index order_;
    Index width_, total_, longest_; // symbols: in an OFDM symbol, in all, and room for a code block
    Index word_size_;
    Recycled<std::uint8_t> flips_;
    Recycled<Soft> softs_;
    Soft* word_;
    std::vector<float> times_; // of the symbols with data
    float misfit_ = 0, compared_ = 0;
    std::array<double, 5> line_{}; // the sums of a weighted regression of the phase on the time
};

} // namespace

Outcome decode(const Slot& slot, const Allocation& allocation, const Pilots& pilots, Index user,
               const Symbols& symbols) {
    using twin::still::AMPLE_SINR;
    const Grant& grant = allocation.grants[user];
    GrantDecoder decoder(slot, allocation, grant, symbols);
    if (!pilots.is_white && decoder.sinr(1) < AMPLE_SINR) {
        return Outcome::MISMEASURED;
    }
    const auto compare_ends = [&](Index block, Span span) {
        if (block == 0 || block + 1 == grant.count) {
            decoder.compare(span);
        }
    };
    if (!decoder.has_a_chance() || !decoder.run(compare_ends)) {
        return Outcome::FAILED;
    }
    grant.figures->offset =
        allocation.positions.size() > 1 ? pilots.offsets[user] : decoder.offset();
    const float sinr = grant.figures->sinr = decoder.sinr(decoder.calibration());
    const float chance = 1 + twin::still::DEVIATIONS / std::sqrt(pilots.freedom);
    const float most =
        slot.spectrum.is_quantized() ? twin::still::MOST_MISFIT_OF_CODES : twin::still::MOST_MISFIT;
    const bool fits = decoder.calibration() < most * chance || sinr >= AMPLE_SINR;
    return fits ? Outcome::DECODED : Outcome::MISMEASURED;
}

void rebuild(const Slot& slot, const Allocation& allocation, Index user, Symbols& symbols) {
    GrantDecoder decoder(slot, allocation, allocation.grants[user], symbols);
    symbols.is_known = decoder.run([&](Index, Span span) { decoder.overwrite(span); });
}

} // namespace fewbit::still
