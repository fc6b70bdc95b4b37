// The lanes are symbol times. A linear filter equalises them, so no decision hides a rotation.
#include "core/functions.hpp"
#include "core/products.hpp"
#include "flat/steps.hpp"

namespace fewbit {
namespace {

class Folding {
  public:
    Folding(const Harmonics& job, const Codes& codes)
        : job_(job), codes_(codes), users_(job.users), stride_(round_up(codes.times, 2 * PAIR)),
          h_(codes.antennas, users_), gram_(users_, users_), inverse_(users_, users_),
          by_h_(codes.antennas, users_), by_inverse_(users_, users_),
          words_(codes.antennas, codes.times), samples_(codes.antennas), matched_(users_),
          equalized_(users_), values_(2 * users_ * stride_) {}

    void run(Index block) {
        set_filter(block);
        words_.read_times(codes_, block, 0, codes_.times);
        for_each_tile(codes_.times, [&]<Index U>(Index lane) { equalize<U>(lane); });
        for (Index k = 0; k < users_; ++k) {
            fold(k, block * users_ + k);
        }
    }

  private:
    void set_filter(Index block) {
        h_.read(job_.h + block * codes_.antennas * users_, codes_.antennas, users_, 1);
        const float noise_var = job_.noise_var[block];
        for (Index n = 0; codes_.bits == 1 && n < h_.stride(); n += LANES) {
            Lanes power = splat(noise_var);
            for (Index k = 0; k < users_; ++k) {
                const Lanes re = load(h_.real(k) + n);
                const Lanes im = load(h_.imag(k) + n);
                power += re * re + im * im;
            }
            const Lanes gain = square_root((static_cast<float>(users_) + noise_var) / power);
            for (Index k = 0; k < users_; ++k) {
                store(h_.real(k) + n, gain * load(h_.real(k) + n));
                store(h_.imag(k) + n, gain * load(h_.imag(k) + n));
            }
        }
        gram_.set_gram(h_);
        std::array<float, MAX_USERS> added{};
        for (Index k = 0; k < users_; ++k) {
            added[k] = noise_var + RIDGE * gram_.diagonal(k);
        }
        inverse_.set_inverse(gram_, 1, added.data());
        by_h_.set(h_);
        by_inverse_.set(inverse_);
    }

    template <Index U> void equalize(Index lane) {
        const float middle = static_cast<float>((1 << codes_.bits) - 1) / 2;
        const auto samples = samples_.parts();
        for (Index n = 0; n < codes_.antennas; ++n) {
            in_step<U>([&](Index u) FEWBIT_INLINE {
                const auto [i, q] = words_.codes(n, lane + u * LANES);
                samples[REAL][n][u] = i - middle;
                samples[IMAG][n][u] = q - middle;
                samples[2][n][u] = i + q - 2 * middle;
            });
        }
        by_h_.multiply_adjoint<U>(samples_, matched_);
        for (Index k = 0; k < users_; ++k) {
            in_step<U>(
                [&](Index u) { matched_.set(k, u, matched_[REAL][k][u], matched_[IMAG][k][u]); });
        }
        by_inverse_.multiply<U>(matched_, equalized_);
        for (Index row = 0; row < 2 * users_; ++row) {
            in_step<U>([&](Index u) {
                const Index time = lane + u * LANES;
                store(&values_[row * stride_ + time],
                      equalized_[row % 2][row / 2][u] * first_lanes(codes_.times - time));
            });
        }
    }

    void fold(Index k, Index stream) {
        const float* real = &values_[2 * k * stride_];
        const float* imag = real + stride_;
        const Index segments = round_up(codes_.times, Harmonics::SEGMENT) / Harmonics::SEGMENT;
        Lanes power{};
        for (Index time = 0; time < codes_.times; time += LANES) {
            power += load(real + time) * load(real + time) + load(imag + time) * load(imag + time);
        }
        const float per_size =
            1 / std::sqrt(sum_of(power) / static_cast<float>(codes_.times) + 1e-20F);
        const auto last = static_cast<float>(job_.rings - 1);
        Lanes energy{};
        for (Index segment = 0; segment < segments; ++segment) {
            Lanes sum_re{};
            Lanes sum_im{};
            for (Index i = 0; i < Harmonics::SEGMENT; i += LANES) {
                const Lanes re = per_size * load(real + segment * Harmonics::SEGMENT + i);
                const Lanes im = per_size * load(imag + segment * Harmonics::SEGMENT + i);
                const Lanes square = re * re + im * im;
                const Integers ring = __builtin_convertvector(
                    at_most(square_root(square) * (last / Harmonics::WIDEST_RING), last), Integers);
                Lanes weight{};
                for (int lane = 0; lane < LANES; ++lane) {
                    weight[lane] = job_.weights[ring[lane]];
                }
                const Lanes per_square = 1 / (square + 1e-12F);
                const Lanes twice_re = (re * re - im * im) * per_square;
                const Lanes twice_im = 2 * re * im * per_square;
                const Lanes fourth_re = weight * (twice_re * twice_re - twice_im * twice_im);
                const Lanes fourth_im = weight * 2 * twice_re * twice_im;
                sum_re += fourth_re;
                sum_im += fourth_im;
                energy += fourth_re * fourth_re + fourth_im * fourth_im;
            }
            job_.sums[stream * segments + segment] = {sum_of(sum_re), sum_of(sum_im)};
        }
        job_.energy[stream] = sum_of(energy);
    }

    const Harmonics& job_;
    const Codes& codes_;
    Index users_, stride_;
    Matrix h_, gram_, inverse_;
    Multiplier by_h_, by_inverse_;
    Words words_;
    Tile samples_, matched_, equalized_;
    Floats values_; // real rows [2K, stride]; zero beyond the last time
};

} // namespace

void Harmonics::run(const Codes& codes) const {
    Folding folding(*this, codes);
    for (Index block = 0; block < codes.blocks; ++block) {
        folding.run(block);
    }
}

} // namespace fewbit
