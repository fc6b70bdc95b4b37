// What is known of a frame before it is received. ofdm/plan.py and ofdm/pilot_plan.py say what the
// fields mean; here they are as the kernels read them. Threads share a plan, and never write to it.
#pragma once

#include <optional>
#include <span>

#include "ofdm/algebra.hpp"
#include "ofdm/fft.hpp"
#include "ofdm/statistics.hpp"

namespace fewbit::ofdm {

constexpr Index NONE = -1;
using twin::motion::MOST_TERMS;

struct Span {
    Index first, stop;

    [[nodiscard]] Index size() const { return stop - first; }
};

template <class Term> auto sum_in(Span span, const Term& term) {
    return sum_over(span.size(), [&](Index i) { return term(span.first + i); });
}
template <class Term> auto mean_in(Span span, const Term& term) {
    return sum_in(span, term) / as_float(span.size());
}

// The fewest spans of at most `most` that cover `whole`, all of about one size.
std::vector<Span> even_spans(Span whole, Index most);

struct Layer {
    Index row;
    Span span;
    Index user, depth;
    bool precoded;
    const float* ring_weights; // [TABLED_SINRS, RINGS]
};

struct Basis {
    Floats vectors;       // [D, F]
    Buffer<Complex> ramp; // [F]
    // The taps come in conjugate pairs. These are the first of each, [A/2, D], and their real
    // parts above their imaginary ones, [A, D].
    Dense taps;
    Floats tap_parts;
    std::optional<Index> even;

    [[nodiscard]] Index dimensions() const { return taps.width(); }
};

// One layer on one band.
struct Piece {
    Index layer;
    Span span;
    std::shared_ptr<const Basis> basis;
    Index row = 0;
};

// Where the pilots of some layers are searched for their delays and offsets.
struct Search {
    std::vector<Index> layers;
    Span span;
    std::vector<std::vector<Index>> groups; // of symbols
    std::shared_ptr<const Fft> fft;
    std::vector<Index> taps; // its bins that are used, signed
};

// Subcarriers that have the same layers, and are few enough to stay in the cache.
struct Run {
    Span span;
    std::vector<Index> layers; // on each row, or NONE
};

struct Plan {
    Index rows, symbols, subcarriers; // K, M and F
    Index guard, usual_advance;
    double carrier_offset; // in subcarrier spacings
    std::shared_ptr<const Fft> fft;
    const std::int64_t* bins;   // [F], signed
    const std::int64_t* starts; // [M], as are the next two
    const double* times;
    const Complex* known_phases;
    Index most_terms;
    const float* time_basis; // [L, most_terms, M]
    const Complex* pilots;   // [K, M, F], as is the next
    const float* data_mask;
    std::vector<Index> pilot_symbols; // [P]
    const bool* without_data;         // [P, F]
    std::vector<Layer> layers;
    std::vector<Piece> pieces;
    std::vector<Search> searches;

    // `complete` derives the rest.
    // NOLINTBEGIN(readability-redundant-member-init): they let an initializer leave these out
    Index users = 0;
    Index centre = NONE;       // the subcarrier at DC
    Buffer<Index> places{};    // in the FFT's output: of each subcarrier, and then each unused bin
    Floats not_centre{};       // [F]: 1, but for 0 at DC
    Table<> data_counts{0, 0}; // [L, M]
    Floats all_data{};         // [L]: their sums
    Floats sent_power{};       // [M]: of all layers and subcarriers together
    std::vector<Run> runs{};
    // NOLINTEND(readability-redundant-member-init)
    void complete();

    [[nodiscard]] Index size() const { return fft->size(); }
    [[nodiscard]] Index layer_count() const { return std::ssize(layers); }
    [[nodiscard]] Index pilot_count() const { return std::ssize(pilot_symbols); }
    // [M]: the factors of one term of a layer's channel. An empty row takes the first layer's.
    [[nodiscard]] const float* factors(Index layer, Index term) const {
        return time_basis + (std::max<Index>(layer, 0) * most_terms + term) * symbols;
    }
    // [L]: the sum of term(i) over each layer's pieces i.
    template <class Term> [[nodiscard]] Floats sum_pieces(const Term& term) const {
        Floats found(layer_count());
        for (Index i = 0; i < std::ssize(pieces); ++i) {
            found[pieces[i].layer] += term(i);
        }
        return found;
    }
    // Where a row's symbol starts in an array [K, M, F].
    [[nodiscard]] Index place(Index row, Index symbol) const {
        return (row * symbols + symbol) * subcarriers;
    }
};

} // namespace fewbit::ofdm
