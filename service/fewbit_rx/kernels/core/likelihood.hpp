// The gradient of the quantized likelihood, for every network that has one.
#pragma once

#include "core/codes.hpp"
#include "core/fixed_products.hpp"
#include "core/thresholds.hpp"

namespace fewbit {

using twin::likelihood::LOGISTIC_SCALE, twin::likelihood::CUBIC_SCALE;

// A curve is an odd step from -1/2 to 1/2, which is flat beyond ±WIDTH. In fixed point, WIDTH is
// LIMIT and 1/2 is HALF. `apply` multiplies its arguments by `gain`, once they lie within ±`bound`.
constexpr std::int16_t HALF = 8190;

// smooth_step(u) = u·(3 - u²)/4.
struct Cubic {
    static constexpr float WIDTH = 1;
    static constexpr float LIMIT = 16383;
    template <std::size_t N>
    FEWBIT_INLINE static void apply(std::array<Shorts, N>& u, Shorts bound, Shorts gain) {
        std::array<Shorts, N> square;
        in_step<N>([&](Index i) { u[i] = greatest(least(u[i], bound), -bound) * gain; },
                   [&](Index i) { square[i] = times(u[i], u[i]); },
                   [&](Index i) { u[i] = times(u[i], 24573 - square[i]); });
    }
};

// σ(t) - 1/2, to within 0.0012: four squarings of |t|, whose offsets are a minimax fit.
struct Logistic {
    static constexpr float WIDTH = 9;
    static constexpr float LIMIT = 26896;
    template <std::size_t N>
    FEWBIT_INLINE static void apply(std::array<Shorts, N>& t, Shorts bound, Shorts gain) {
        std::array<Shorts, N> y;
        in_step<N>([&](Index i) { y[i] = least(magnitude(t[i]), bound) * gain - 27127; },
                   [&](Index i) { y[i] = times(y[i], y[i]) + 1485; },
                   [&](Index i) { y[i] = times(y[i], y[i]) + 868; },
                   [&](Index i) { y[i] = times(y[i], y[i]) - 18234; },
                   [&](Index i) { t[i] = with_sign(times(y[i], y[i]) - 1927, t[i]); });
    }
};

// Roughly one over the bracket's mean slope in r: it turns the bracket into units of r.
inline float bracket_width(float beta, float step, int bits) {
    const float smooth = bits == 1 ? 16.0F : 4.0F;
    const float coarse = bits == 1 ? 2.5F : 1.0F;
    return std::sqrt(smooth / (beta * beta) + coarse * step * step);
}

// Of one antenna behind thresholds: its β and its bracket's weight, as fractions of the largest.
struct RowFactors {
    std::int16_t sharpness, weight;
};
inline std::int16_t fraction(float share) {
    return static_cast<std::int16_t>(share < 1 ? share * (FIXED_ONE - 1) : FIXED_ONE - 1);
}

// Which of a tile's axes they are.
enum class Antennas : std::uint8_t { ROWS, LANES };

// For r = A·v and bins (low, up], the direction Aᴴ[curve(β(up - r)) + curve(β(low - r))], with the
// curve applied to I and Q apart. At one bit, one of the two terms is the sample's sign.
// Each lane has a fixed-point scale of its own, so lanes never affect each other.
template <class Curve> class Likelihood {
  public:
    Likelihood(int bits, Index rows, Index columns, const Thresholds& thresholds = {},
               Antennas antennas = Antennas::LANES)
        : bits_(bits), rows_(rows), thresholds_(thresholds), antennas_(antennas),
          has_signs_(bits == 1 && thresholds.values == nullptr),
          bins_(has_signs_ ? 0 : 2 * round_up(rows, GROUP)),
          uppers_(thresholds.values == nullptr ? 0 : bins_.size()), brackets_(CHUNK),
          scaled_(columns), signs_(columns) {
        const Index count =
            thresholds.values == nullptr ? 0 : 2 * thresholds.adcs * thresholds.count;
        for (Index i = 0; i < count; ++i) {
            const float size = std::abs(thresholds.values[i]);
            widest_ =
                size < Thresholds::FAR ? std::max(widest_, std::min(size, BEYOND_INPUT)) : widest_;
        }
    }

    // Behind thresholds, where the rows are the antennas: their factors, for the calls that follow.
    void weigh_rows(const RowFactors* factors) { factors_ = factors; }

    // Each lane's share of samples whose bin is closed at both ends.
    template <Index U> [[nodiscard]] Strip unclipped() const {
        Strip shares{};
        for (Index v = 0; v < U / 2 && !has_signs_; ++v) {
            Shorts count{};
            for (Index i = 0; i < 2 * rows_; ++i) {
                count -= (bins_[i].upper_floor[v] < 0) & (bins_[i].lower_ceiling[v] > 0);
            }
            for (Index which = 0; which < 2; ++which) {
                shares[2 * v + which] =
                    widened(count, which) / (65536 * 2 * static_cast<float>(rows_));
            }
        }
        return shares;
    }

    // Take the samples of one tile: a row for each of A's, from `lane` on.
    template <Index U>
    [[gnu::noinline]] void observe(const FixedMultiplier& a, const Words& words, Index lane) {
        if (thresholds_.values != nullptr) {
            observe_thresholds<U / 2>(words, lane);
            return;
        }
        if (has_signs_) {
            signs_.clear();
            for_each_chunk<U>(a, signs_, [&](Index first, Index count) {
                for (Index row = 0; row < count; ++row) {
                    for (Index v = 0; v < U / 2; ++v) {
                        const auto [i, q] = words.short_codes(first + row, lane + v * PAIR);
                        brackets_.set(row, v, (i & 1) * 2 * HALF - HALF, (q & 1) * 2 * HALF - HALF);
                    }
                }
            });
            return;
        }
        const Shorts top = splat_short((1 << bits_) - 1);
        const Shorts middle = splat_short(1 << (bits_ - 1));
        const Shorts unit = splat_short(1 << (16 - bits_));
        for (Index row = 0; row < a.rows(); ++row) {
            for (Index v = 0; v < U / 2; ++v) {
                const auto codes = words.short_codes(row, lane + v * PAIR);
                for (const Index part : {REAL, IMAG}) {
                    const Shorts code = codes[part] & top;
                    Bins& bins = bins_[2 * row + part];
                    bins.lower[v] = (code - middle) * unit;
                    bins.upper_floor[v] = code == top ? splat_short(FAR) : splat_short(-FAR);
                    bins.lower_ceiling[v] = code == 0 ? splat_short(-FAR) : splat_short(FAR);
                }
            }
        }
    }

    // The direction at v = 0.
    template <Index U> void at_origin(const FixedMultiplier& a, float beta, float step, Tile& out) {
        out.copy(signs_); // zero beyond one bit
        if (has_signs_) {
            return;
        }
        set_scales<U>(Strip{}, everywhere(beta), step);
        for_each_chunk<U>(a, out, [&](Index first, Index count) {
            brackets_.clear();
            bracket_bins<U / 2>(first, count);
        });
    }

    // The direction at r = A·v·unit.
    template <Index U>
    void at(const FixedMultiplier& a, const Tile& v, float unit, float beta, float step,
            Tile& out) {
        at<U>(a, v, unit, everywhere(beta), step, out);
    }

    // The same, with a β for each lane.
    template <Index U>
    [[gnu::noinline]] void at(const FixedMultiplier& a, const Tile& v, float unit,
                              const Strip& beta, float step, Tile& out) {
        const float reach = a.reach() * unit;
        Strip largest{};
        const Strip* real = v[REAL];
        const Strip* imag = v[IMAG];
        for (Index k = 0; k < a.columns(); ++k) {
            in_step<U>([&](Index u) { largest[u] += real[k][u] * real[k][u]; },
                       [&](Index u) { largest[u] += imag[k][u] * imag[k][u]; });
        }
        in_step<U>([&](Index u) { largest[u] = reach * square_root(largest[u]); });
        const Strip scale = set_scales<U>(largest, beta, step);
        for (Index u = 0; u < U; u += 2) {
            const Lanes even = scale[u] * (-FixedMultiplier::INPUT_SCALE * reach);
            const Lanes odd = scale[u + 1] * (-FixedMultiplier::INPUT_SCALE * reach);
            for (Index k = 0; k < a.columns(); ++k) {
                scaled_.set(k, u / 2, rounded(even * real[k][u], odd * real[k][u + 1]),
                            rounded(even * imag[k][u], odd * imag[k][u + 1]));
            }
        }
        out.copy(signs_);
        for_each_chunk<U>(a, out, [&](Index first, Index count) {
            predict<U / 2>(a, first, count);
            if (has_signs_) {
                bracket_signs<U / 2>(count);
            } else {
                bracket_bins<U / 2>(first, count);
            }
        });
    }

  private:
    static constexpr Index CHUNK = FixedMultiplier::CHUNK;
    static constexpr int FAR = 32767;
    static constexpr float BEYOND_INPUT = 100; // a threshold further out would only cost digits
    static_assert(2 * HALF <= FixedMultiplier::ADJOINT_RANGE);

    // One real row's. The floor and the ceiling take an outer bin's open end to infinity.
    struct Bins {
        ShortStrip lower; // as a fraction of the ADC's full scale
        ShortStrip upper_floor, lower_ceiling;
    };
    struct Scales {
        ShortStrip full_scale, step, bound, gain;
    };

    static Strip everywhere(float value) {
        return {splat(value), splat(value), splat(value), splat(value)};
    }

    // One threshold in fixed point: of the antenna `row`, or of the antennas from `lane` on.
    [[nodiscard]] Shorts fixed_threshold(Index row, Index lane, Index axis, Index i) const {
        const auto fixed = [&](Lanes edge) {
            const Lanes scaled = within(edge * (HEADROOM / widest_), HEADROOM);
            return magnitude(edge) < Thresholds::FAR ? scaled : with_sign(splat(FAR), edge);
        };
        if (antennas_ == Antennas::ROWS) {
            const Lanes edge = fixed(splat(thresholds_.at(row, axis, i)));
            return rounded(edge, edge);
        }
        return rounded(fixed(thresholds_.from(lane, axis, i)),
                       fixed(thresholds_.from(lane + LANES, axis, i)));
    }

    template <Index V> void observe_thresholds(const Words& words, Index lane) {
        const bool by_row = antennas_ == Antennas::ROWS;
        std::array<std::array<Shorts, Thresholds::MOST>, 2 * V> edges{}; // by vector and axis
        for (Index row = 0; row < rows_; ++row) {
            for (Index j = 0; j < 2 * V; ++j) {
                const Index v = j / 2;
                const Index axis = j % 2;
                for (Index i = 0; i < thresholds_.count && (by_row || row == 0); ++i) {
                    edges[j][i] = by_row && v > 0 ? edges[axis][i]
                                                  : fixed_threshold(row, lane + v * PAIR, axis, i);
                }
                const Shorts codes =
                    words.short_codes(row, lane + v * PAIR)[axis] & splat_short((1 << bits_) - 1);
                const auto [upper, lower] = bin_of(codes, thresholds_.count, splat_short(FAR),
                                                   [&](Index i) { return edges[j][i]; });
                Bins& bins = bins_[2 * row + axis];
                uppers_[2 * row + axis][v] = upper;
                bins.lower[v] = lower;
                bins.upper_floor[v] = upper == FAR ? splat_short(FAR) : splat_short(-FAR);
                bins.lower_ceiling[v] = lower == -FAR ? splat_short(-FAR) : splat_short(FAR);
            }
        }
    }

    // Choose each lane's units for r: as fine as its `largest` r allows, and such that a whole
    // gain turns them into the curve's. Returns those units in one of r.
    template <Index U> Strip set_scales(const Strip& largest, const Strip& beta, float step) {
        const float uniform = has_signs_ ? 0 : step * static_cast<float>(1 << (bits_ - 1));
        const float full_scale =
            thresholds_.values != nullptr ? widest_ * (FIXED_ONE / HEADROOM) : uniform;
        step = std::min(step, full_scale); // behind thresholds it is not used
        Strip scale{};
        Strip gain{};
        Strip bound{};
        for (Index u = 0; u < U; ++u) {
            const Lanes steepness = beta[u] * (Curve::LIMIT / Curve::WIDTH);
            const Lanes finest = HEADROOM / (largest[u] + (full_scale + 1e-20F));
            gain[u] = (at_most(steepness / finest, 4096) + 0.501F + ROUNDER) - ROUNDER;
            scale[u] = least(steepness / gain[u], finest);
            bound[u] = Curve::LIMIT / gain[u] - 0.499F;
        }
        for (Index u = 0; u < U; u += 2) {
            scales_.full_scale[u / 2] = rounded(full_scale * scale[u], full_scale * scale[u + 1]);
            scales_.step[u / 2] = rounded(step * scale[u], step * scale[u + 1]);
            scales_.bound[u / 2] = rounded(bound[u], bound[u + 1]);
            scales_.gain[u / 2] = rounded(gain[u], gain[u + 1]);
        }
        return scale;
    }

    // out += Aᴴ·brackets, where fill(first, count) gives the brackets of those rows.
    template <Index U, class Fill>
    void for_each_chunk(const FixedMultiplier& a, Tile& out, const Fill& fill) {
        for (Index first = 0; first < a.rows(); first += CHUNK) {
            const Index count = std::min(CHUNK, a.rows() - first);
            fill(first, count);
            add_adjoint<U / 2>(a, first, count, out);
        }
    }

    // Leaves -r where the brackets will be.
    template <Index V>
    [[gnu::noinline]] void predict(const FixedMultiplier& a, Index first, Index count) {
        const std::array parts{brackets_[REAL], brackets_[IMAG]};
        const auto finish = [&](Index part, Index row, Index v, Shorts value)
                                FEWBIT_INLINE { parts[part][row][v] = value; };
        a.apply<V>(first, count, scaled_, finish);
    }

    template <Index V> [[gnu::noinline]] void bracket_signs(Index count) {
        const auto [real, imag, sum] = brackets_.parts();
        for (Index v = 0; v < V; ++v) {
            const Shorts bound = scales_.bound[v];
            const Shorts gain = scales_.gain[v];
            for (Index row = 0; row < count; row += 2) {
                std::array u{real[row][v], imag[row][v], real[row + 1][v], imag[row + 1][v]};
                Curve::apply(u, bound, gain);
                for (Index i = 0; i < 2; ++i) {
                    real[row + i][v] = u[2 * i];
                    imag[row + i][v] = u[2 * i + 1];
                    sum[row + i][v] = u[2 * i] + u[2 * i + 1];
                }
            }
        }
    }

    template <Index V> [[gnu::noinline]] void bracket_bins(Index first, Index count) {
        if (thresholds_.values != nullptr) {
            bracket_thresholds<V>(first, count);
            return;
        }
        const auto [real, imag, sum] = brackets_.parts();
        for (Index v = 0; v < V; ++v) {
            const Shorts bound = scales_.bound[v];
            const Shorts gain = scales_.gain[v];
            const Shorts full_scale = scales_.full_scale[v];
            const Shorts step = scales_.step[v];
            const Bins* bins = &bins_[2 * first];
            for (Index row = 0; row < count; ++row, bins += 2) {
                const Shorts i = times(bins[REAL].lower[v], full_scale) + real[row][v];
                const Shorts q = times(bins[IMAG].lower[v], full_scale) + imag[row][v];
                std::array u{least(i, bins[REAL].lower_ceiling[v]),
                             greatest(i + step, bins[REAL].upper_floor[v]),
                             least(q, bins[IMAG].lower_ceiling[v]),
                             greatest(q + step, bins[IMAG].upper_floor[v])};
                Curve::apply(u, bound, gain);
                real[row][v] = u[0] + u[1];
                imag[row][v] = u[2] + u[3];
                sum[row][v] = (u[0] + u[1]) + (u[2] + u[3]);
            }
        }
    }

    template <Index V> [[gnu::noinline]] void bracket_thresholds(Index first, Index count) {
        const auto [real, imag, sum] = brackets_.parts();
        for (Index row = 0; row < count; ++row) {
            const RowFactors factors =
                factors_ != nullptr ? factors_[first + row] : RowFactors{FAR, FAR};
            const Shorts sharpness = splat_short(factors.sharpness);
            const Shorts weight = splat_short(factors.weight);
            const Bins* bins = &bins_[2 * (first + row)];
            const ShortStrip* uppers = &uppers_[2 * (first + row)];
            for (Index v = 0; v < V; ++v) {
                const auto above = [&](Shorts edge, Shorts negated) FEWBIT_INLINE {
                    return times(times(edge, scales_.full_scale[v]) + negated, sharpness);
                };
                std::array u{
                    least(above(bins[REAL].lower[v], real[row][v]), bins[REAL].lower_ceiling[v]),
                    greatest(above(uppers[REAL][v], real[row][v]), bins[REAL].upper_floor[v]),
                    least(above(bins[IMAG].lower[v], imag[row][v]), bins[IMAG].lower_ceiling[v]),
                    greatest(above(uppers[IMAG][v], imag[row][v]), bins[IMAG].upper_floor[v])};
                Curve::apply(u, scales_.bound[v], scales_.gain[v]);
                real[row][v] = times(u[0] + u[1], weight);
                imag[row][v] = times(u[2] + u[3], weight);
                sum[row][v] = real[row][v] + imag[row][v];
            }
        }
    }

    template <Index V>
    [[gnu::noinline]] void add_adjoint(const FixedMultiplier& a, Index first, Index count,
                                       Tile& out) const {
        const std::array parts{out[REAL], out[IMAG]};
        const auto finish = [&](Index part, Index k, Index v, Shorts value) FEWBIT_INLINE {
            const float unit = a.unit(k) * (0.5F / HALF / 65536);
            parts[part][k][2 * v] += unit * widened(value, 0);
            parts[part][k][2 * v + 1] += unit * widened(value, 1);
        };
        a.apply_adjoint<V>(first, count, brackets_, finish);
    }

    int bits_;
    Index rows_;
    Thresholds thresholds_;
    Antennas antennas_;
    bool has_signs_;
    float widest_ = 1; // of the thresholds
    const RowFactors* factors_ = nullptr;
    Buffer<Bins> bins_;
    Buffer<ShortStrip> uppers_; // behind thresholds, like `Bins::lower`
    Scales scales_{};
    ShortTile brackets_, scaled_;
    Tile signs_;
};

} // namespace fewbit
