// Forward by decimation in frequency, and back by decimation in time, so neither permutes.
#include "ofdm/fft.hpp"

namespace fewbit::ofdm {
namespace {

constexpr std::array<Index, 5> RADICES{8, 4, 5, 3, 2};
constexpr Index CACHED_LENGTH = 512; // vectors that stay in the first-level cache

template <std::size_t R> using Values = std::array<Lanes, R>;

// Times -j, or j for the inverse.
template <bool INVERSE> FEWBIT_INLINE inline Lanes quarter_turn(Lanes value) {
    return swapped(value) * (INVERSE ? each_pair(-1, 1) : each_pair(1, -1));
}

template <bool> FEWBIT_INLINE inline Values<2> butterfly(const Values<2>& x) {
    return {x[0] + x[1], x[0] - x[1]};
}

template <bool INVERSE> FEWBIT_INLINE inline Values<3> butterfly(const Values<3>& x) {
    constexpr float SINE = std::numbers::sqrt3_v<float> / 2;
    const Lanes sum = x[1] + x[2];
    const Lanes even = x[0] - 0.5F * sum;
    const Lanes odd = quarter_turn<INVERSE>(x[1] - x[2]) * SINE;
    return {x[0] + sum, even + odd, even - odd};
}

template <bool INVERSE> FEWBIT_INLINE inline Values<4> butterfly(const Values<4>& x) {
    const Lanes first_sum = x[0] + x[2];
    const Lanes second_sum = x[1] + x[3];
    const Lanes even = x[0] - x[2];
    const Lanes odd = quarter_turn<INVERSE>(x[1] - x[3]);
    return {first_sum + second_sum, even + odd, first_sum - second_sum, even - odd};
}

template <bool INVERSE> FEWBIT_INLINE inline Values<5> butterfly(const Values<5>& x) {
    constexpr float COS_72 = 0.30901699F;
    constexpr float SIN_72 = 0.95105652F;
    constexpr float COS_144 = -0.80901699F;
    constexpr float SIN_144 = 0.58778525F;
    const Values<2> sums{x[1] + x[4], x[2] + x[3]};
    const Values<2> turned{quarter_turn<INVERSE>(x[1] - x[4]), quarter_turn<INVERSE>(x[2] - x[3])};
    const Values<2> even{x[0] + COS_72 * sums[0] + COS_144 * sums[1],
                         x[0] + COS_144 * sums[0] + COS_72 * sums[1]};
    const Values<2> odd{SIN_72 * turned[0] + SIN_144 * turned[1],
                        SIN_144 * turned[0] - SIN_72 * turned[1]};
    return {x[0] + sums[0] + sums[1], even[0] + odd[0], even[1] + odd[1], even[1] - odd[1],
            even[0] - odd[0]};
}

template <bool INVERSE> FEWBIT_INLINE inline Values<8> butterfly(const Values<8>& x) {
    constexpr float HALF_ROOT = std::numbers::sqrt2_v<float> / 2;
    const Values<4> even = butterfly<INVERSE>(Values<4>{x[0], x[2], x[4], x[6]});
    Values<4> odd = butterfly<INVERSE>(Values<4>{x[1], x[3], x[5], x[7]});
    odd[1] = (quarter_turn<INVERSE>(odd[1]) + odd[1]) * HALF_ROOT;
    odd[2] = quarter_turn<INVERSE>(odd[2]);
    odd[3] = (quarter_turn<INVERSE>(odd[3]) - odd[3]) * HALF_ROOT;
    return {even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3],
            even[0] - odd[0], even[1] - odd[1], even[2] - odd[2], even[3] - odd[3]};
}

template <bool INVERSE, std::size_t R>
FEWBIT_INLINE inline void twiddle(Values<R>& values, const Fft::Twiddle* twiddles) {
    in_step<R - 1>([&](Index r) FEWBIT_INLINE {
        const Lanes straight = values[r + 1] * twiddles[r].real;
        const Lanes sines = each_pair(twiddles[r].minus_imag, twiddles[r].imag);
        const Lanes crossed = swapped(values[r + 1]);
        values[r + 1] = INVERSE ? straight - crossed * sines : straight + crossed * sines;
    });
}

template <bool INVERSE, std::size_t R>
void run_radix(const Fft::Stage& stage, Lanes* data, Index count) {
    const Index stride = stage.length / static_cast<Index>(R);
    const auto transform = [&](Lanes* first, const Fft::Twiddle* twiddles) FEWBIT_INLINE {
        Values<R> values;
        in_step<R>([&](Index r) FEWBIT_INLINE { values[r] = first[r * stride]; });
        if (INVERSE && twiddles != nullptr) {
            twiddle<INVERSE>(values, twiddles);
        }
        values = butterfly<INVERSE>(values);
        if (!INVERSE && twiddles != nullptr) {
            twiddle<INVERSE>(values, twiddles);
        }
        in_step<R>([&](Index r) FEWBIT_INLINE { first[r * stride] = values[r]; });
    };
    for (Index start = 0; start < count; start += stage.length) {
        transform(data + start, nullptr);
        for (Index i = 1; i < stride; ++i) {
            transform(data + start + i, &stage.twiddles[i * (R - 1)]);
        }
    }
}

template <bool INVERSE> void run_stage(const Fft::Stage& stage, Lanes* data, Index count) {
    switch (stage.radix) {
    case 2:
        return run_radix<INVERSE, 2>(stage, data, count);
    case 3:
        return run_radix<INVERSE, 3>(stage, data, count);
    case 4:
        return run_radix<INVERSE, 4>(stage, data, count);
    case 5:
        return run_radix<INVERSE, 5>(stage, data, count);
    default:
        return run_radix<INVERSE, 8>(stage, data, count);
    }
}

// A long transform is finished one part at a time, while that part is in the cache.
template <bool INVERSE> // NOLINTNEXTLINE(misc-no-recursion): as deep as there are stages
void run_stages(const Fft::Stage* stage, const Fft::Stage* end, Lanes* data, Index count) {
    if (stage == end) {
        return;
    }
    if (!INVERSE) {
        run_stage<INVERSE>(*stage, data, count);
    }
    const Index part = count > CACHED_LENGTH ? stage->length / stage->radix : count;
    for (Index start = 0; start < count; start += part) {
        run_stages<INVERSE>(stage + 1, end, data + start, part);
    }
    if (INVERSE) {
        run_stage<INVERSE>(*stage, data, count);
    }
}

bool is_5_smooth(Index size) {
    for (const Index radix : RADICES) {
        while (size % radix == 0) {
            size /= radix;
        }
    }
    return size == 1;
}

Complex turn(Index numerator, Index denominator) {
    const double cycles = static_cast<double>(numerator) / static_cast<double>(denominator);
    return static_cast<Complex>(std::polar(1.0, -2 * std::numbers::pi * cycles));
}

} // namespace

Fft::Fft(Index size) : size_(size), roots_(size), places_(size) { // NOLINT(misc-no-recursion)
    for (Index i = 0; i < size; ++i) {
        roots_[i] = turn(i, size);
    }
    if (is_5_smooth(size)) {
        plan_stages();
    } else {
        plan_chirps();
    }
}

void Fft::plan_stages() {
    Index length = size_;
    for (const Index radix : RADICES) {
        for (; length % radix == 0; length /= radix) {
            Stage stage{radix, length, {}};
            for (Index i = 0; i < length / radix; ++i) {
                for (Index r = 1; r < radix; ++r) {
                    const Complex factor = root(i * r * (size_ / length));
                    stage.twiddles.push_back({factor.real(), -factor.imag(), factor.imag()});
                }
            }
            stages_.push_back(std::move(stage));
        }
    }
    for (Index bin = 0; bin < size_; ++bin) {
        Index digits = bin;
        for (const Stage& stage : stages_) {
            places_[bin] += digits % stage.radix * (stage.length / stage.radix);
            digits /= stage.radix;
        }
    }
}

void Fft::plan_chirps() { // NOLINT(misc-no-recursion): the longer size is 5-smooth
    Index length = 2 * size_ - 1;
    while (!is_5_smooth(length)) {
        ++length;
    }
    longer_ = std::make_unique<Fft>(length);
    chirp_ = Buffer<Complex>(size_);
    chirp_spectrum_ = Buffer<Complex>(length);
    Vectors filter(length);
    for (Index i = 0; i < size_; ++i) {
        places_[i] = i;
        chirp_[i] = turn(i * i % (2 * size_), 2 * size_);
        filter[i] = filter[(length - i) % length] = each_pair(chirp_[i].real(), -chirp_[i].imag());
    }
    longer_->forward(filter.data());
    for (Index i = 0; i < length; ++i) {
        chirp_spectrum_[i] = *complexes(&filter[i]) / static_cast<float>(length);
    }
}

void Fft::convolve_chirps(Lanes* data) const { // NOLINT(misc-no-recursion)
    Vectors padded(longer_->size());
    for (Index i = 0; i < size_; ++i) {
        padded[i] = times(data[i], chirp_[i]);
    }
    longer_->forward(padded.data());
    for (Index i = 0; i < padded.size(); ++i) {
        padded[i] = times(padded[i], chirp_spectrum_[i]);
    }
    longer_->inverse(padded.data());
    for (Index i = 0; i < size_; ++i) {
        data[i] = times(padded[i], chirp_[i]);
    }
}

void Fft::forward(Lanes* data) const { // NOLINT(misc-no-recursion)
    if (longer_) {
        convolve_chirps(data);
    } else {
        run_stages<false>(stages_.data(), stages_.data() + stages_.size(), data, size_);
    }
}

void Fft::inverse(Lanes* data) const { // NOLINT(misc-no-recursion)
    if (longer_) {
        convolve_chirps(data);
        std::reverse(data + 1, data + size_);
    } else {
        run_stages<true>(stages_.data(), stages_.data() + stages_.size(), data, size_);
    }
}

} // namespace fewbit::ofdm
