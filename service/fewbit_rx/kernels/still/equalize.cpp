// Band by band: each layer's channel from the first terms of a cosine series, and the MMSE filter.
#include <mutex>
#include <span>

#include "still/still.hpp"

namespace fewbit::still {
namespace {

using twin::still::BAND_PRBS;
constexpr Index PRB_POINTS = PRB / REPEAT;

// The orthonormal DCT-II of a band's points, and its basis on the subcarriers between them.
struct Cosines {
    explicit Cosines(Index points)
        : terms(std::max(points / 2, std::min(points, twin::still::FEWEST_TERMS))),
          forward(points, round_up(terms, LANES)), backward(terms, REPEAT * points + 2 * LANES) {
        // Every angle is a multiple of this.
        const Index period = 4 * REPEAT * points;
        const Floats table = tabulate(period, [&](Index i) {
            return std::cos(2 * std::numbers::pi_v<float> * as_float(i) / as_float(period));
        });
        for (Index k = 0; k < terms; ++k) {
            const float scale = std::sqrt((k == 0 ? 1.0F : 2.0F) / as_float(points));
            // Column i lies i subcarriers after the band's edge, which is 2 before its first point.
            for (Index i = 0, angle = 0; i <= REPEAT * points; ++i, angle += 2 * k) {
                angle -= angle >= period ? period : 0;
                backward[k][i] = scale * table[angle];
            }
            for (Index p = 0; p < points; ++p) {
                forward[p][k] = backward[k][REPEAT * p + REPEAT / 2];
            }
        }
    }

    static const Cosines& of(Index prbs) {
        static std::array<std::once_flag, BAND_PRBS> flags;
        static std::array<std::unique_ptr<Cosines>, BAND_PRBS> kept;
        std::call_once(flags[prbs - 1],
                       [&] { kept[prbs - 1] = std::make_unique<Cosines>(PRB_POINTS * prbs); });
        return *kept[prbs - 1];
    }

    Index terms;
    Table<> forward, backward;
};

struct Layer {
    Index user, number, count; // this is layer `number` of the user's `count`
    Index group;
    float turn; // from point to point
};

// What a band adds to the measurements.
struct Sums {
    Table<> powers;        // [users, N]
    Buffer<Complex> turns; // [users]
};

// sum += conj(a)·b, in four fused operations.
FEWBIT_INLINE inline void add_inner(Pair& sum, const Pair& a, const Pair& b) {
    sum.re = (sum.re + a.re * b.re) + a.im * b.im;
    sum.im = (sum.im + a.re * b.im) - a.im * b.re;
}

// out[r·step + c] = Σ_n conj(left[r][n])·right[c][n], where each row has `length` values.
template <Index ROWS, Index COLUMNS>
FEWBIT_INLINE inline void inner_tile(const Pair* left, const Pair* right, Index length, Pair* out,
                                     Index step) {
    std::array<Pair, ROWS * COLUMNS> sums{};
    for (Index n = 0; n < length; ++n) {
        in_step<ROWS * COLUMNS>([&](Index i) FEWBIT_INLINE {
            add_inner(sums[i], left[i / COLUMNS * length + n], right[i % COLUMNS * length + n]);
        });
    }
    in_step<ROWS * COLUMNS>([&](Index i)
                                FEWBIT_INLINE { out[i / COLUMNS * step + i % COLUMNS] = sums[i]; });
}

// The same for any rows and columns.
void inners(const Pair* left, Index rows, const Pair* right, Index columns, Index length,
            Pair* out) {
    constexpr Index MOST_ROWS = LANES == 16 ? 4 : 2; // that the registers hold
    const auto some_rows = [&]<Index ROWS>(Index r) {
        Index c = 0;
        for (; c + 2 <= columns; c += 2) {
            inner_tile<ROWS, 2>(left + r * length, right + c * length, length,
                                out + r * columns + c, columns);
        }
        if (c < columns) {
            inner_tile<ROWS, 1>(left + r * length, right + c * length, length,
                                out + r * columns + c, columns);
        }
    };
    Index r = 0;
    for (; r + MOST_ROWS <= rows; r += MOST_ROWS) {
        some_rows.template operator()<MOST_ROWS>(r);
    }
    for (; r < rows; ++r) {
        some_rows.template operator()<1>(r);
    }
}

// Stores the lanes of so many layers in turn.
template <Index COUNT> void store_in_turn(const float* from, Index step, Index lanes, float* to) {
    std::array<float, COUNT * LANES> mixed;
    for (Index lane = 0; lane < LANES; ++lane) {
        in_step<COUNT>([&](Index l)
                           FEWBIT_INLINE { mixed[lane * COUNT + l] = from[l * step + lane]; });
    }
    if (lanes == LANES) {
        std::memcpy(to, mixed.data(), sizeof mixed);
    } else {
        std::copy_n(mixed.data(), lanes * COUNT, to);
    }
}

// Each even lane gets its odd neighbour, and each odd lane gets a zero.
constexpr int next_in_pair(int lane) { return lane % 2 == 0 ? lane + 1 : FEWBIT_LANES; }

class Band {
  public:
    Band(const Slot& slot, const Allocation& allocation, const Pilots& pilots,
         const std::vector<Layer>& layers, Span prbs)
        : slot_(slot), allocation_(allocation), pilots_(pilots), layers_(layers),
          cosines_(Cosines::of(prbs.size())), prbs_(prbs), count_(std::ssize(layers)),
          antennas_(slot.spectrum.antennas()), vectors_(round_up(PRB * prbs.size(), LANES) / LANES),
          h_(vectors_ * count_ * antennas_),
          sums_{Table<>(std::ssize(allocation.grants), antennas_),
                Buffer<Complex>(std::ssize(allocation.grants))} {
        for (Index k = 0; k < count_; ++k) {
            smooth(k);
        }
    }

    [[nodiscard]] const Sums& sums() const { return sums_; }

    // `back` [data symbols, users] undoes the phases.
    void filter(const std::vector<Index>& symbols, const Table<Complex>& back,
                const AllSymbols& out) const {
        const Index times = std::ssize(symbols);
        const Recycled<Pair> room((times + count_) * antennas_ + (2 * times + count_) * count_);
        Pair* const seen = room.data();
        Pair* const filters = seen + times * antennas_;
        Pair* const inverse = filters + count_ * antennas_;
        Pair* const matched = inverse + count_ * count_;
        Pair* const found = matched + count_ * times;
        const Floats weights =
            tabulate(antennas_, [&](Index n) { return 1 / (pilots_.noise[n] * (1 + error_)); });
        Buffer<Lanes> sinrs(count_);
        for (Index v = 0; v < vectors_; ++v) {
            const Index first = PRB * prbs_.first + v * LANES;
            const Index lanes = std::min(PRB * prbs_.stop - first, LANES);
            Pair* const h = &h_[v * count_ * antennas_];
            for (Index m = 0; m < times; ++m) {
                slot_.spectrum.read(symbols[m], allocation_.subcarriers.first + first, lanes,
                                    seen + m * antennas_);
            }
            for (Index k = 0; k < count_; ++k) {
                if (const Symbols& own = *out[layers_[k].user]; own.is_known) {
                    cancel(layers_[k], own, back, {first, first + lanes}, h + k * antennas_,
                           {seen, filters});
                }
            }
            for (Index k = 0; k < count_; ++k) {
                for (Index n = 0; n < antennas_; ++n) {
                    filters[k * antennas_ + n] = h[k * antennas_ + n] * splat(weights[n]);
                }
            }
            inners(filters, count_, h, count_, antennas_, inverse);
            make_mmse(inverse, sinrs);
            // Swapping the two conjugates the result, and lays it out symbol by symbol.
            inners(seen, times, filters, count_, antennas_, matched);
            inners(matched, times, inverse, count_, count_, found);
            for (Index m = 0; m < times; ++m) {
                for (Index k = 0; k < count_; ++k) {
                    found[m * count_ + k] =
                        found[m * count_ + k] * Pair::of(back[m][layers_[k].user]);
                }
            }
            write(found, sinrs, first, lanes, times, out);
        }
    }

  private:
    // Takes a known layer out of seen [times, N], and its channel h [N] out of the filter's way.
    void cancel(const Layer& layer, const Symbols& known, const Table<Complex>& back, Span span,
                Pair* h, std::span<Pair> seen) const {
        const Index width = allocation_.subcarriers.size();
        for (Index m = 0; m < std::ssize(seen) / antennas_; ++m) {
            Pair sent{};
            for (Index lane = 0; lane < span.size(); ++lane) {
                const Index place = (m * width + span.first + lane) * layer.count + layer.number;
                sent.re[lane] = known.values.real(0)[place];
                sent.im[lane] = known.values.imag(0)[place];
            }
            sent = sent * Pair::of(std::conj(back[m][layer.user]));
            for (Index n = 0; n < antennas_; ++n) {
                seen[m * antennas_ + n] = seen[m * antennas_ + n] - h[n] * sent;
            }
        }
        std::fill_n(h, antennas_, Pair{});
    }

    void smooth(Index k) {
        const Index points = PRB_POINTS * prbs_.size();
        const Index width = round_up(cosines_.terms, LANES);
        const Planes terms(antennas_, cosines_.terms);
        const Planes turned(1, points);
        const Ramp ramp(-layers_[k].turn);
        const Pair start = ramp.at(0);
        Buffer<Lanes> powers(width / LANES);
        for (Index n = 0; n < antennas_; ++n) {
            Pair phasors = start;
            for (Index p = 0; p < points; p += LANES, phasors = phasors * ramp.step()) {
                turned.set(0, p,
                           pilots_.means.at(k * antennas_ + n, PRB_POINTS * prbs_.first + p) *
                               phasors);
            }
            const float weight = 1 / (pilots_.noise[n] * pilots_.share * as_float(antennas_));
            for (Index first = 0; first < width; first += LANES) {
                // A band has whole PRBs, so its points come in threes.
                std::array<Pair, PRB_POINTS> sums{};
                for (Index p = 0; p < points; p += PRB_POINTS) {
                    in_step<PRB_POINTS>([&](Index i) FEWBIT_INLINE {
                        const Lanes basis = load(cosines_.forward[p + i] + first);
                        sums[i].re += basis * turned.real(0)[p + i];
                        sums[i].im += basis * turned.imag(0)[p + i];
                    });
                }
                const Pair sum = sums[0] + sums[1] + sums[2];
                terms.set(n, first, sum);
                powers[first / LANES] += sum.power() * weight;
            }
        }
        const Index kept = wiener_gains(reinterpret_cast<float*>(powers.data()));
        error_ += sum_over(kept, [&](Index i) { return powers[i / LANES][i % LANES]; }) *
                  pilots_.share / as_float(points);
        for (Index n = 0; n < antennas_; ++n) {
            for (Index first = 0; first < kept; first += LANES) {
                terms.set(n, first, terms.at(n, first) * powers[first / LANES]);
            }
        }
        expand(k, terms, kept);
    }

    // Turns the terms' powers over the noise into gains, and says how many are worth keeping.
    [[nodiscard]] Index wiener_gains(float* powers) const {
        Index kept = 1;
        float worth = 0;
        for (Index i = 0; i < cosines_.terms; ++i) {
            worth += powers[i] - twin::still::WORTH_A_TERM;
            if (worth > 0 || i == 0) {
                kept = i + 1;
                worth = 0;
            }
            powers[i] = 1 - 1 / std::max(powers[i], 1.0F);
        }
        return kept;
    }

    void expand(Index k, const Planes& terms, Index kept) {
        constexpr Index STEP = 4; // antennas that share each load of the basis
        const Layer& layer = layers_[k];
        const float turn = layer.turn / REPEAT;
        const Ramp ramp(turn);
        // Despreading has lost this factor.
        Pair phasors = ramp.at(as_float(-1 - layer.group)) * splat(1 / std::cos(turn));
        Buffer<Lanes> powers(antennas_);
        Pair turns{};
        for (Index v = 0; v < vectors_; ++v, phasors = phasors * ramp.step()) {
            const Pair kept_lanes = first_of(phasors, PRB * prbs_.size() - v * LANES);
            for (Index first = 0; first < antennas_; first += STEP) {
                std::array<Pair, STEP> sums{};
                for (Index i = 0; i < kept; ++i) {
                    const Lanes basis = load(cosines_.backward[i] + v * LANES + 1 - layer.group);
                    in_step<STEP>([&](Index j) FEWBIT_INLINE {
                        const Index n = std::min(first + j, antennas_ - 1);
                        sums[j].re += basis * terms.real(n)[i];
                        sums[j].im += basis * terms.imag(n)[i];
                    });
                }
                for (Index n = first; n < std::min(first + STEP, antennas_); ++n) {
                    const Pair h = h_[(v * count_ + k) * antennas_ + n] =
                        sums[n - first] * kept_lanes;
                    powers[n] += h.power();
                    add_inner(turns, h,
                              {shuffled<next_in_pair>(h.re, Lanes{}),
                               shuffled<next_in_pair>(h.im, Lanes{})});
                }
            }
        }
        for (Index n = 0; n < antennas_; ++n) {
            sums_.powers[layer.user][n] += sum_of(powers[n]);
        }
        sums_.turns[layer.user] += total(turns);
    }

    // From the Gram matrix to the rows of (I + Gram)⁻¹, each scaled to be unbiased.
    void make_mmse(Pair* matrix, Buffer<Lanes>& sinrs) const {
        const auto at = [&](Index row, Index column) -> Pair& {
            return matrix[row * count_ + column];
        };
        for (Index k = 0; k < count_; ++k) {
            at(k, k).re += 1;
        }
        for (Index pivot = 0; pivot < count_; ++pivot) {
            const Lanes scale = 1 / at_least(std::exchange(at(pivot, pivot), Pair::of(1)).re, 1);
            for (Index j = 0; j < count_; ++j) {
                at(pivot, j) = at(pivot, j) * scale;
            }
            for (Index row = 0; row < count_; ++row) {
                const Pair factor = row == pivot ? Pair{} : std::exchange(at(row, pivot), Pair{});
                for (Index j = 0; j < count_; ++j) {
                    at(row, j) = at(row, j) - factor * at(pivot, j);
                }
            }
        }
        for (Index k = 0; k < count_; ++k) {
            const Lanes error = at_least(at(k, k).re, TINY);
            const Lanes gain = at_least(1 - error, twin::equalize::LEAST_GAIN);
            sinrs[k] = gain / error;
            for (Index j = 0; j < count_; ++j) {
                at(k, j) = at(k, j) * (1 / gain);
            }
        }
    }

    void write(const Pair* found, const Buffer<Lanes>& sinrs, Index first, Index lanes, Index times,
               const AllSymbols& out) const {
        constexpr std::array BY_LAYERS{store_in_turn<1>, store_in_turn<2>, store_in_turn<3>,
                                       store_in_turn<4>};
        for (Index k = 0; k < count_; k += layers_[k].count) {
            const Index count = layers_[k].count;
            const auto store_all = BY_LAYERS[count - 1];
            Symbols& own = *out[layers_[k].user];
            if (own.is_known) {
                continue;
            }
            store_all(reinterpret_cast<const float*>(&sinrs[k]), LANES, lanes,
                      &own.weights[first * count]);
            for (Index m = 0; m < times; ++m) {
                const auto* const from = reinterpret_cast<const float*>(found + m * count_ + k);
                const Index place = (m * allocation_.subcarriers.size() + first) * count;
                store_all(from, 2 * LANES, lanes, own.values.real(0) + place);
                store_all(from + LANES, 2 * LANES, lanes, own.values.imag(0) + place);
            }
        }
    }

    const Slot& slot_;
    const Allocation& allocation_;
    const Pilots& pilots_;
    const std::vector<Layer>& layers_;
    const Cosines& cosines_;
    Span prbs_; // of the allocation's
    Index count_, antennas_, vectors_;
    Recycled<Pair> h_; // [vectors, layers, N]
    float error_ = 0;  // of all layers' channels, over the noise
    Sums sums_;
};

std::vector<Layer> layers_of(const Allocation& allocation, const Pilots& pilots, Index antennas) {
    std::vector<Layer> found;
    for (Index u = 0; u < std::ssize(allocation.grants); ++u) {
        const std::vector<Index>& ports = allocation.grants[u].ports;
        const Index first = std::ssize(found) * antennas;
        Pair sum{};
        for (Index row = first; row < first + std::ssize(ports) * antennas; ++row) {
            for (Index p = 0; p < pilots.points; p += LANES) {
                add_inner(sum, pilots.means.at(row, p), pilots.means.at(row, p + 1));
            }
        }
        for (Index l = 0; l < std::ssize(ports); ++l) {
            found.push_back({u, l, std::ssize(ports), ports[l] / 2 % 2, std::arg(total(sum))});
        }
    }
    return found;
}

} // namespace

void equalize(const Slot& slot, const Allocation& allocation, const Pilots& pilots,
              const AllSymbols& out) {
    const Index antennas = slot.spectrum.antennas();
    const Index width = allocation.subcarriers.size();
    const Index users = std::ssize(allocation.grants);
    const std::vector<Layer> layers = layers_of(allocation, pilots, antennas);
    const std::vector<Index> symbols = allocation.data_symbols();
    const Table<Complex> back(std::ssize(symbols), users, [&](Index m, Index u) {
        const float phase = pilots.offsets[u] * slot.times[symbols[m]];
        return std::conj(std::polar(1.0F, phase) * slot.known_phases[symbols[m]]);
    });
    const std::vector<Span> bands = ofdm::even_spans({0, width / PRB}, BAND_PRBS);
    std::vector<Sums> sums(bands.size(), {Table<>(0, 0), Buffer<Complex>()});
    slot.team.each(std::ssize(bands), [&](Index b) {
        const Band band(slot, allocation, pilots, layers, bands[b]);
        band.filter(symbols, back, out);
        sums[b] = band.sums();
    });
    for (Index u = 0; u < users; ++u) {
        const Grant& grant = allocation.grants[u];
        Complex turn = 0;
        std::fill_n(grant.antenna_powers, antennas, 0.0F);
        for (const Sums& own : sums) {
            turn += own.turns[u];
            for (Index n = 0; n < antennas; ++n) {
                grant.antenna_powers[n] += own.powers[u][n] / as_float(width);
            }
        }
        const float power =
            ofdm::mean_over(antennas, [&](Index n) { return grant.antenna_powers[n]; });
        grant.figures->power = power / (slot.spectrum.power() + TINY);
        grant.figures->turn = std::arg(turn);
    }
}

} // namespace fewbit::still
