// Rate matching and its inverse. The interleaver sends bit j of each of `order` runs in symbol j.
#include <algorithm>
#include <cmath>

#include "coding/steps.hpp"

namespace fewbit {
namespace {

// Calls `use(place in the word, index among the sent, length)` for each unbroken run of the word.
// The sent values of a run lie `order` apart.
template <class Use> void for_each_run(const Matching& matching, Index count, const Use& use) {
    const Index symbols = count / matching.order;
    Index place = matching.start;
    for (Index bit = 0; bit < matching.order; ++bit) {
        for (Index symbol = 0; symbol < symbols;) {
            if (place >= matching.filler_first && place < matching.filler_stop) {
                place = matching.filler_stop;
            }
            if (place >= matching.stop) {
                place = matching.first;
            }
            const Index end = place < matching.filler_first
                                  ? std::min(matching.filler_first, matching.stop)
                                  : matching.stop;
            const Index length = std::min(end - place, symbols - symbol);
            use(place, symbol * matching.order + bit, length);
            place += length;
            symbol += length;
        }
    }
}

// A stride that the compiler knows becomes shuffles.
template <class Work> void with_order(Index order, const Work& work) {
    switch (order) {
    case 2:
        return work(std::integral_constant<Index, 2>{});
    case 4:
        return work(std::integral_constant<Index, 4>{});
    case 6:
        return work(std::integral_constant<Index, 6>{});
    default:
        return work(order);
    }
}

} // namespace

void Matching::recover(const float* llr, Index count, Soft* word) const {
    with_order(order, [&](auto stride) {
        for_each_run(*this, count, [&](Index place, Index index, Index length) {
            for (Index i = 0; i < length; ++i) {
                const float bounded = bounded_llr(static_cast<float>(word[place + i]) +
                                                  llr[index + i * stride] * LLR_STEPS);
                word[place + i] = static_cast<Soft>(bounded + std::copysign(0.5F, bounded));
            }
        });
    });
}

void Matching::add(const Soft* llr, Index step, Index symbols, Soft* word) const {
    for_each_run(*this, symbols * order, [&](Index place, Index index, Index length) {
        const Soft* const from = llr + index % order * step + index / order;
        std::transform(from, from + length, word + place, word + place, [](Soft own, Soft earlier) {
            return std::clamp(static_cast<Soft>(own + earlier), Soft{-LARGEST_LLR}, LARGEST_LLR);
        });
    });
}

void Matching::select(const Soft* word, Index count, Soft* sent) const {
    for_each_run(*this, count, [&](Index place, Index index, Index length) {
        for (Index i = 0; i < length; ++i) {
            sent[index + i * order] = word[place + i];
        }
    });
}

} // namespace fewbit
