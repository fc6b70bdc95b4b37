// Between symbols of Gray-labelled square QAM and the LLRs of their bits. A symbol's bits come in
// pairs, one of each axis, signs first.
#include "core/levels.hpp"
#include "ofdm/elements.hpp"
#include "ofdm/steps.hpp"

namespace fewbit::ofdm {
namespace {

using twin::bits::MOST_SLOPE, twin::equalize::LEAST_LOG_LIKELIHOOD;

template <Index DEPTH> using Bits = std::array<Pair, DEPTH>;

// The standard's label is the complement of the level's Gray code.
constexpr bool is_one(Index level, Index bit, Index depth) {
    return ((~(level ^ (level >> 1)) >> (depth - 1 - bit)) & 1) != 0;
}

// Where the data of one symbol of a layer lie among its subcarriers.
class DataColumns {
  public:
    DataColumns(const Plan& plan, Index layer, Index symbol)
        : first_(plan.place(plan.layers[layer].row, symbol) + plan.layers[layer].span.first),
          count_(static_cast<Index>(plan.data_counts[layer][symbol])) {
        const Index width = plan.layers[layer].span.size();
        for (Index f = 0; f < width && 0 < count_ && count_ < width; ++f) {
            if (plan.data_mask[first_ + f] > 0) {
                places_.push_back(first_ + f);
            }
        }
    }

    [[nodiscard]] Index count() const { return count_; }

    // These count through the data alone.
    template <class Value> FEWBIT_INLINE auto read(Elements at, const Value* array) const {
        if (places_.empty()) {
            return at(array + first_);
        }
        std::array<Value, LANES> picked{};
        for (Index i = 0; i < at.count; ++i) {
            picked[i] = array[places_[at.place + i]];
        }
        return Elements{0, LANES}(picked.data());
    }
    template <class Value, class Values>
    FEWBIT_INLINE void write(Elements at, Value* array, const Values& values) const {
        if (places_.empty()) {
            at.set(array + first_, values);
            return;
        }
        std::array<Value, LANES> picked;
        Elements{0, LANES}.set(picked.data(), values);
        for (Index i = 0; i < at.count; ++i) {
            array[places_[at.place + i]] = picked[i];
        }
    }

  private:
    Index first_, count_;
    std::vector<Index> places_; // none where all of the layer's subcarriers have data
};

// A vector of data symbols. `bits` is where the first one's lie, and the next are `step` apart.
struct Symbols {
    const DataColumns& columns;
    Elements at;
    Pair value;
    Lanes per_noise;
    Index bits, step;
};

template <class Visit>
FEWBIT_INLINE inline void for_data(const Data& data, Index index, const Visit& visit) {
    const Index layer = data.layers[index];
    const Index step = std::ssize(data.layers) * data.width;
    Index done = 0;
    for (Index m = 0; m < data.plan.symbols; ++m) {
        const DataColumns columns(data.plan, layer, m);
        for (Index first = 0; first < columns.count(); first += LANES) {
            const Elements at{first, std::min(LANES, columns.count() - first)};
            const Lanes noise_var = columns.read(at, data.noise_var) * data.noise_scale[layer];
            visit(Symbols{columns, at, columns.read(at, data.values), 1 / at_least(noise_var, TINY),
                          (done + first) * step + index * data.width, step});
        }
        done += columns.count();
    }
}

template <Index DEPTH>
FEWBIT_INLINE inline Bits<DEPTH> exact_llrs(const Symbols& symbols, float tail) {
    std::array<std::array<Lanes, 2 * DEPTH>, 2> sums{};
    LevelWeights(symbols.value, symbols.per_noise, DEPTH)
        .visit([&](Index axis, Index level, Lanes, Lanes weight) FEWBIT_INLINE {
            in_step<DEPTH>([&](Index bit) FEWBIT_INLINE {
                sums[is_one(level, bit, DEPTH) ? 1 : 0][2 * bit + axis] += weight;
            });
        });
    auto& llr = sums[0];
    in_step<2 * DEPTH>(
        [&](Index i) FEWBIT_INLINE { llr[i] = logarithm(sums[0][i] / sums[1][i]); },
        [&](Index i) FEWBIT_INLINE { llr[i] *= inverse_root(1 + magnitude(llr[i]) * (1 / tail)); });
    return std::bit_cast<Bits<DEPTH>>(llr);
}

template <Index DEPTH> void demap_layer(const Data& data, Index index, float tail, float* llr) {
    for_data(data, index, [&](const Symbols& symbols) FEWBIT_INLINE {
        const Bits<DEPTH> found = exact_llrs<DEPTH>(symbols, tail);
        std::array<std::array<Complex, LANES>, DEPTH> pairs;
        in_step<DEPTH>([&](Index bit)
                           FEWBIT_INLINE { found[bit].write(pairs[bit].data(), LANES); });
        float* to = llr + symbols.bits;
        for (Index lane = 0; lane < symbols.at.count; ++lane, to += symbols.step) {
            in_step<DEPTH>([&](Index bit) FEWBIT_INLINE {
                std::memcpy(to + 2 * bit, &pairs[bit][lane], sizeof(Complex));
            });
            if (data.width > 2 * DEPTH) {
                std::fill(to + 2 * DEPTH, to + data.width, 0.0F);
            }
        }
    });
}

struct Moments {
    Lanes mean, variance;
};

// One axis. prior(bit) is the LLR of each of its bits.
template <Index DEPTH, class Prior>
FEWBIT_INLINE inline Moments axis_posterior(Lanes value, Lanes per_noise, const Prior& prior) {
    constexpr Index COUNT = Index{1} << DEPTH;
    const float spacing = level_spacing(DEPTH);
    const auto position = [&](Index level) FEWBIT_INLINE {
        return (as_float(level) - as_float(COUNT - 1) / 2) * spacing;
    };
    std::array<Lanes, COUNT> weights;
    Lanes highest = splat(std::numeric_limits<float>::lowest());
    Lanes total{};
    Moments found{};
    in_step<COUNT>(
        [&](Index level) FEWBIT_INLINE {
            const Lanes distance = value - position(level);
            weights[level] = -distance * distance * per_noise;
            in_step<DEPTH>([&](Index bit) FEWBIT_INLINE {
                weights[level] -= at_least(is_one(level, bit, DEPTH) ? prior(bit) : -prior(bit), 0);
            });
            highest = greatest(highest, weights[level]);
        },
        [&](Index level) FEWBIT_INLINE {
            weights[level] = at_least(weights[level] - highest, LEAST_LOG_LIKELIHOOD);
        });
    exponentiate(weights);
    in_step<COUNT>([&](Index level) FEWBIT_INLINE {
        total += weights[level];
        found.mean += weights[level] * position(level);
    });
    const Lanes share = 1 / total;
    found.mean *= share;
    in_step<COUNT>([&](Index level) FEWBIT_INLINE {
        const Lanes distance = found.mean - position(level);
        found.variance += weights[level] * distance * distance;
    });
    return {found.mean, found.variance * share};
}

template <Index DEPTH>
void denoise_layer(const Data& data, Index index, const float* llr, const Beliefs& out) {
    for_data(data, index, [&](const Symbols& symbols) FEWBIT_INLINE {
        std::array<std::array<Complex, LANES>, DEPTH> pairs{};
        const float* from = llr + symbols.bits;
        for (Index lane = 0; lane < symbols.at.count; ++lane, from += symbols.step) {
            in_step<DEPTH>([&](Index bit) FEWBIT_INLINE {
                pairs[bit][lane] = {from[2 * bit], from[2 * bit + 1]};
            });
        }
        Bits<DEPTH> priors;
        in_step<DEPTH>([&](Index bit)
                           FEWBIT_INLINE { priors[bit] = Pair::read(pairs[bit].data(), LANES); });
        const Moments real =
            axis_posterior<DEPTH>(symbols.value.re, symbols.per_noise,
                                  [&](Index bit) FEWBIT_INLINE { return priors[bit].re; });
        const Moments imag =
            axis_posterior<DEPTH>(symbols.value.im, symbols.per_noise,
                                  [&](Index bit) FEWBIT_INLINE { return priors[bit].im; });
        symbols.columns.write(symbols.at, out.mean, Pair{real.mean, imag.mean});
        symbols.columns.write(symbols.at, out.variance, real.variance + imag.variance);
    });
}

// Eq. 36, which gives known symbols back as they are.
void divide_out(const Data& data, Index index, std::optional<float> pooling, const Beliefs& out) {
    const auto [usual] = data_means(data.plan, data.layers[index], [&](Elements at) FEWBIT_INLINE {
        return std::array{at(out.variance)};
    });
    for_data(data, index, [&](const Symbols& symbols) FEWBIT_INLINE {
        const DataColumns& columns = symbols.columns;
        const Lanes variance = columns.read(symbols.at, out.variance);
        const Lanes pooled = pooling ? variance + *pooling * (usual - variance) : Lanes{};
        const Lanes slope = at_most(pooled * symbols.per_noise, MOST_SLOPE);
        const Lanes gain = 1 / (1 - slope);
        columns.write(symbols.at, out.prior_mean,
                      (columns.read(symbols.at, out.mean) - symbols.value * slope) * gain);
        columns.write(symbols.at, out.prior_var, pooled * gain);
        if (!pooling) {
            columns.write(symbols.at, out.variance, Lanes{});
        }
    });
}

Index depth_of(const Data& data, Index index) { return data.plan.layers[data.layers[index]].depth; }

} // namespace

void demap(const Data& data, float tail, float* llr) {
    constexpr std::array BY_DEPTH{demap_layer<1>, demap_layer<2>, demap_layer<3>, demap_layer<4>};
    for (Index i = 0; i < std::ssize(data.layers); ++i) {
        BY_DEPTH[depth_of(data, i) - 1](data, i, tail, llr);
    }
}

void denoise(const Data& data, const float* llr, std::optional<float> pooling, const Beliefs& out) {
    constexpr std::array BY_DEPTH{denoise_layer<1>, denoise_layer<2>, denoise_layer<3>,
                                  denoise_layer<4>};
    for (Index i = 0; i < std::ssize(data.layers); ++i) {
        BY_DEPTH[depth_of(data, i) - 1](data, i, llr, out);
        divide_out(data, i, pooling, out);
    }
}

} // namespace fewbit::ofdm
