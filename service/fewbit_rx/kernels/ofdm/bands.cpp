// A band's basis is real but for a turn of each subcarrier, which halves the multiplications.
#include "core/products.hpp"
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

// A real matrix [inner, outer], that multiplies two complex rows at a time.
class RealFactor {
  public:
    RealFactor(const float* values, Index inner, Index outer, Index inner_step, Index outer_step)
        : inner_(inner), strips_(inner * (round_up(outer, WIDE) / WIDE)) {
        for (Index first = 0; first < outer; first += WIDE) {
            for (Index i = 0; i < inner; ++i) {
                auto* strip = reinterpret_cast<float*>(strips_[first / WIDE * inner + i].data());
                for (Index j = 0; j < std::min(WIDE, outer - first); ++j) {
                    strip[j] = values[i * inner_step + (first + j) * outer_step];
                }
            }
        }
    }

    // `parts` holds Re and Im of one row, then of the other, each `step` long. Gives two vectors
    // of each of their products, from column `first` on.
    [[nodiscard]] FEWBIT_INLINE Sums times(const float* parts, Index step, Index first) const {
        Sums sums{};
        accumulate(sums, parts, step, 1, &strips_[first / WIDE * inner_], first % WIDE / LANES,
                   inner_);
        return sums;
    }

  private:
    static constexpr Index WIDE = WIDEST * LANES;
    Index inner_;
    Strips strips_;
};

// out = after(before(in) @ factor), where both act on a vector of values at a place in its row.
template <class Before, class After>
void multiply_rows(const BandRows& job, const RealFactor& factor, Index inner, Index outer,
                   const Before& before, const After& after) {
    const Index step = round_up(inner, LANES);
    Floats parts(GROUP * step);
    for (Index row = 0; row < job.rows; row += 2) {
        const std::array rows{row, std::min(row + 1, job.rows - 1)};
        for (Index r = 0; r < 2; ++r) {
            const Complex* in = job.in + rows[r] * job.in_step;
            for (Index i = 0; i < inner; i += LANES) {
                const Pair value = before(Pair::read(in + i, inner - i), i);
                store(&parts[2 * r * step + i], value.re);
                store(&parts[(2 * r + 1) * step + i], value.im);
            }
        }
        for (Index first = 0; first < outer; first += PAIR) {
            const Sums sums = factor.times(parts.data(), step, first);
            in_step<4>([&](Index i) FEWBIT_INLINE {
                const Index place = first + i % 2 * LANES;
                if (place < outer) {
                    after(Pair{sums[i / 2 * 2][i % 2], sums[i / 2 * 2 + 1][i % 2]}, place)
                        .write(job.out + rows[i / 2] * job.out_step + place, outer - place);
                }
            });
        }
    }
}

} // namespace

void BandRows::run(bool expanding) const {
    Buffer<Pair> vectors(round_up(subcarriers, LANES) / LANES);
    for (Index i = 0; i < vectors.size(); ++i) {
        const Pair turn = Pair::read(ramp + i * LANES, subcarriers - i * LANES);
        vectors[i] = expanding ? turn : turn.conjugate();
    }
    const auto turned = [&](const Pair& value, Index place)
                            FEWBIT_INLINE { return value * vectors[place / LANES]; };
    const auto same = [](const Pair& value, Index) FEWBIT_INLINE { return value; };
    if (expanding) {
        const RealFactor factor(basis, dimensions, subcarriers, subcarriers, 1);
        multiply_rows(*this, factor, dimensions, subcarriers, same, turned);
    } else {
        const RealFactor factor(basis, subcarriers, dimensions, 1, subcarriers);
        multiply_rows(*this, factor, subcarriers, dimensions, turned, same);
    }
}

void Inverter::run() const {
    Matrix given(size, size);
    Matrix inverse(size, size);
    const std::vector<float> ones(static_cast<std::size_t>(size), 1);
    // Rows are read and written as columns: the inverse of a transpose is the inverse's transpose.
    for (Index first = 0; first < count * size * size; first += size * size) {
        given.read(matrices + first, size, 1, size);
        inverse.set_inverse(given, 1, ones.data());
        for (Index row = 0; row < size; ++row) {
            for (Index i = 0; i < size; i += LANES) {
                store_pairs(out + first + row * size + i, size - i, load(inverse.real(row) + i),
                            load(inverse.imag(row) + i));
            }
        }
    }
}

} // namespace fewbit
