// The DFT of a vector of antennas at a time, in place. The bins come out of order, because the
// engine reorders them anyway when it stores them.
#pragma once

#include <memory>

#include "ofdm/antennas.hpp"

namespace fewbit::ofdm {

class Fft {
  public:
    explicit Fft(Index size);

    [[nodiscard]] Index size() const { return size_; }
    // Where `forward` leaves a bin, and `inverse` expects it.
    [[nodiscard]] Index place(Index bin) const { return places_[bin]; }
    // exp(-2πj·power/size), for a power of either sign.
    [[nodiscard]] Complex root(Index power) const {
        return roots_[(power % size_ + size_) % size_];
    }

    // Neither is scaled.
    void forward(Lanes* data) const;
    void inverse(Lanes* data) const;

    struct Twiddle {
        float real, minus_imag, imag;
    };
    // It splits each run of `length` values into `radix` shorter transforms.
    struct Stage {
        Index radix, length;
        std::vector<Twiddle> twiddles; // [length/radix, radix - 1]
    };

  private:
    void plan_stages();
    void plan_chirps();
    void convolve_chirps(Lanes* data) const;

    Index size_;
    Buffer<Complex> roots_;
    Buffer<Index> places_;
    std::vector<Stage> stages_;
    // A size with a prime factor above 5 is Bluestein's convolution, by a longer transform.
    std::unique_ptr<Fft> longer_;
    Buffer<Complex> chirp_, chirp_spectrum_;
};

} // namespace fewbit::ofdm
