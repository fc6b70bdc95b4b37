// A basis is real but for a turn of each subcarrier, which halves the multiplications. On a
// symmetric band each vector is even or odd, and folding the band in its middle halves them again.
#include "ofdm/bands.hpp"

namespace fewbit::ofdm {
namespace {

constexpr Index PART = 48; // subcarriers at a time, which stay in the first-level cache

const Complex* ramp_of(const State& state, const Piece& piece) {
    return &state.ramps[piece.row * state.plan.subcarriers + piece.span.first];
}

// A complex factor, ready for many vectors.
struct Turn {
    Lanes cosines, sines;

    explicit Turn(Complex factor)
        : cosines(splat(factor.real())), sines(factor.imag() * each_pair(-1, 1)) {}
    Lanes operator()(Lanes values) const { return values * cosines + swapped(values) * sines; }
};

// One piece of a grid, in the two halves that the even and the odd vectors of its basis meet.
class Folded {
  public:
    Folded(const State& state, const Piece& piece, const Grid& grid, Index term, Index vectors)
        : basis_(*piece.basis), ramp_(ramp_of(state, piece)),
          values_{grid.at(term * state.plan.rows + piece.row, piece.span.first), state.vectors},
          width_(piece.span.size()), vectors_(vectors),
          even_(basis_.even.value_or(basis_.dimensions())), parts_(2 * PART * vectors) {}

    // It subtracts, so that no part of the band is a special case.
    void subtract_projection(const Dense& out) const {
        for_parts([&](Span span) {
            fold(span);
            for_halves(span, [&](Span dimensions, Entries<float> vectors, Rows half) {
                const Rows own{out[dimensions.first], vectors_};
                multiply({dimensions.size(), span.size(), vectors_}, vectors, half, own, own);
            });
        });
    }

    void expand(const Dense& coefficients) const {
        std::fill_n(odd()[0], PART * vectors_, Lanes{}); // a basis may have no odd vector
        for_parts([&](Span span) {
            for_halves(span, [&](Span dimensions, Entries<float> vectors, Rows half) {
                multiply({span.size(), dimensions.size(), vectors_}, vectors.transposed(),
                         {coefficients[dimensions.first], vectors_}, half);
            });
            unfold(span);
        });
    }

  private:
    [[nodiscard]] Rows even() const { return {parts_.data(), vectors_}; }
    [[nodiscard]] Rows odd() const { return {&parts_[PART * vectors_], vectors_}; }
    // A subcarrier that has no mirror image is given as its own.
    [[nodiscard]] Index mirror(Index f) const { return basis_.even ? width_ - 1 - f : f; }

    template <class Visit> void for_parts(const Visit& visit) const {
        const Index count = basis_.even ? (width_ + 1) / 2 : width_;
        for (Index first = 0; first < count; first += PART) {
            visit(Span{first, std::min(first + PART, count)});
        }
    }

    template <class Visit> void for_halves(Span span, const Visit& visit) const {
        visit(Span{0, even_}, Entries<float>{&basis_.vectors[span.first], width_, 1}, even());
        if (even_ < basis_.dimensions()) {
            visit(Span{even_, basis_.dimensions()},
                  Entries<float>{&basis_.vectors[even_ * width_ + span.first], width_, 1}, odd());
        }
    }

    void fold(Span span) const {
        for (Index f = span.first, vectors = vectors_; f < span.stop; ++f) {
            const Turn own(std::conj(ramp_[f]));
            const Turn other(mirror(f) == f ? 0 : std::conj(ramp_[mirror(f)]));
            const std::array from{values_[f], values_[mirror(f)]};
            const std::array to{even()[f - span.first], odd()[f - span.first]};
            for (Index g = 0; g < vectors; ++g) {
                const std::array both{own(from[0][g]), other(from[1][g])};
                to[0][g] = both[0] + both[1];
                to[1][g] = both[0] - both[1];
            }
        }
    }

    void unfold(Span span) const {
        for (Index f = span.first, vectors = vectors_; f < span.stop; ++f) {
            const Turn own(ramp_[f]);
            const Turn other(ramp_[mirror(f)]);
            const std::array from{even()[f - span.first], odd()[f - span.first]};
            const std::array to{values_[f], values_[mirror(f)]};
            for (Index g = 0; g < vectors; ++g) {
                const std::array both{from[0][g], from[1][g]};
                to[1][g] = other(both[0] - both[1]);
                to[0][g] = own(both[0] + both[1]);
            }
        }
    }

    const Basis& basis_;
    const Complex* ramp_;
    Rows values_;
    Index width_, vectors_, even_;
    Recycled<Lanes> parts_;
};

} // namespace

void set_ramps(State& state) {
    const Plan& plan = state.plan;
    const Piece* last = nullptr;
    for (const Piece& piece : plan.pieces) {
        Complex* ramp = &state.ramps[piece.row * plan.subcarriers + piece.span.first];
        if (last != nullptr && last->basis == piece.basis) {
            std::copy_n(ramp_of(state, *last), piece.span.size(), ramp);
            continue;
        }
        const std::int64_t* bins = plan.bins + piece.span.first;
        for (Index f = 0; f < piece.span.size(); ++f) {
            ramp[f] = piece.basis->ramp[f] * plan.fft->root(-state.advance * (bins[f] - bins[0]));
        }
        last = &piece;
    }
}

Dense project(const State& state, const Piece& piece, const Grid& grid, Index term,
              Index antennas) {
    Dense found(piece.basis->dimensions(), antennas);
    Folded(state, piece, grid, term, found.vectors()).subtract_projection(found);
    found.scale_rows([](Index) { return -1.0F; });
    return found;
}

void expand(const State& state, const Piece& piece, const Dense& coefficients, const Grid& grid,
            Index term) {
    Folded(state, piece, grid, term, state.vectors).expand(coefficients);
}

} // namespace fewbit::ofdm
