// What the detectors share: their inputs, and the walk over blocks, stretches and tiles.
#pragma once

#include <algorithm>

#include "core/codes.hpp"
#include "core/matrices.hpp"
#include "flat/stillness.hpp"

namespace fewbit {

// h [B, N, K], contiguous.
struct Channels {
    const Complex* values;
    Index blocks, antennas, users;

    [[nodiscard]] const Complex* operator[](Index block) const {
        return values + block * antennas * users;
    }
};

// One block's N0, ADC step Δ, and error power of a channel entry.
struct Noise {
    float variance, step, h_error_var;
};

// A network set up for the channels of some blocks. Threads may share it, each with its own times.
class Detector {
  public:
    Detector(const Channels& h, int bits, Index depth)
        : blocks(h.blocks), antennas(h.antennas), users(h.users), depth(depth), bits(bits) {}
    Detector(const Detector&) = delete;
    Detector& operator=(const Detector&) = delete;
    virtual ~Detector() = default;
    virtual void detect(const Codes& codes, const Outputs& out) const = 0;

    const Index blocks, antennas, users, depth;
    const int bits;

  protected:
    // layers.run<U>(block, words, lane, rows) detects one tile, and revise(block, words, count,
    // rows) may change a stretch.
    template <class Layers, class Revise>
    void walk(Layers& layers, const Codes& codes, const Outputs& out, const Revise& revise) const {
        Words words(antennas, std::min(STRETCH, codes.times));
        SoftRows rows(users, depth);
        Stillness stillness(users, depth, codes.times);
        for (Index block = 0; block < blocks; ++block) {
            for (Index first = 0; first < codes.times; first += STRETCH) {
                const Index count = std::min(STRETCH, codes.times - first);
                words.read_times(codes, block, first, count);
                for_each_tile(count, [&]<Index U>(Index lane) {
                    layers.template run<U>(block, words, lane, rows);
                });
                if (out.stillness != nullptr) {
                    stillness.add(rows, first, count);
                }
                revise(block, words, count, rows);
                out.write(rows, block, first, count);
            }
            if (out.stillness != nullptr) {
                stillness.conclude(out.stillness + block * (1 + users));
            }
        }
    }
};

} // namespace fewbit
