// Each port's despread DMRS, each user's carrier offset, and the noise.
#include "still/still.hpp"

namespace fewbit::still {
namespace {

// The despread DMRS of every port, whether it has a user or not.
class Ports {
  public:
    Ports(const Slot& slot, const Allocation& allocation)
        : slot_(slot), allocation_(allocation), antennas_(slot.spectrum.antennas()),
          positions_(std::ssize(allocation.positions)),
          points_(allocation.subcarriers.size() / REPEAT),
          values_(count() * positions_ * antennas_, points_) {
        for (Index position = 0; position < positions_; ++position) {
            despread(position);
        }
        slot.team.each(antennas_, [&](Index n) {
            for (Index position = 0; position < positions_; ++position) {
                for (Index port = 0; port < count(); port += 2) {
                    unmix(row(port, position, n), row(port + 1, position, n));
                }
            }
        });
    }

    [[nodiscard]] Index count() const { return REPEAT * allocation_.dmrs_length; }
    [[nodiscard]] Pair at(Index port, Index position, Index n, Index point) const {
        return values_.at(row(port, position, n), point);
    }

  private:
    [[nodiscard]] Index row(Index port, Index position, Index n) const {
        return (n * positions_ + position) * count() + port;
    }

    // [2, points]: the conjugate of the sequence's even and odd values, scaled to leave h.
    void find_sequence(Index symbol, const Planes& out, Index first_row) const {
        const Index identity = allocation_.identity;
        const Index high = (SYMBOLS * slot_.number + symbol + 1) * (2 * identity + 1);
        const auto seed =
            static_cast<std::uint32_t>((high << 17) + 2 * identity + allocation_.n_scid);
        GoldBits bits(seed, PRB * slot_.first_crb + allocation_.subcarriers.first);
        // The DMRS has a power of 2, and `count` elements go into each point.
        const Pair scale = Pair::of(std::conj(slot_.known_phases[symbol]) / as_float(count()));
        const auto shifts = __builtin_convertvector(lane_numbers(), Unsigned) % 8 * 4;
        for (Index point = 0; point < points_; point += LANES) {
            const std::uint32_t low = bits.next(std::min<int>(4 * LANES, 32));
            const std::uint32_t upper = LANES > 8 ? bits.next(32) : 0;
            const Unsigned fours =
                (lane_numbers() < 8 ? Unsigned{} + low : Unsigned{} + upper) >> shifts;
            const auto sign = [&](unsigned bit) {
                return 1 - 2 * __builtin_convertvector(std::bit_cast<Integers>(fours >> bit & 1),
                                                       Lanes);
            };
            out.set(first_row, point, Pair{sign(0), -sign(1)} * scale);
            out.set(first_row + 1, point, Pair{sign(2), -sign(3)} * scale);
        }
    }

    void despread(Index position) const {
        const Index length = allocation_.dmrs_length;
        const Planes sequences(2 * length, points_);
        for (Index l = 0; l < length; ++l) {
            find_sequence(allocation_.positions[position] + l, sequences, 2 * l);
        }
        slot_.team.each(round_up(points_, LANES) / LANES, [&](Index vector) {
            const Recycled<Pair> seen(REPEAT * antennas_);
            for (Index l = 0; l < length; ++l) {
                for (Index part = 0; part < REPEAT; ++part) {
                    const Span all = allocation_.subcarriers;
                    const Index first =
                        std::min(all.first + (REPEAT * vector + part) * LANES, all.stop);
                    slot_.spectrum.read(allocation_.positions[position] + l, first,
                                        std::min(all.stop - first, LANES), &seen[part * antennas_]);
                }
                const Index point = vector * LANES;
                add_symbol(position, l, point, seen.data(),
                           {sequences.at(2 * l, point), sequences.at(2 * l + 1, point)});
            }
        });
    }

    template <int PART> static Pair alternate(Pair first, Pair second) {
        return {alternate_lanes<PART>(first.re, second.re),
                alternate_lanes<PART>(first.im, second.im)};
    }

    // seen [REPEAT, N] are the subcarriers of a vector of points.
    void add_symbol(Index position, Index l, Index point, const Pair* seen,
                    const std::array<Pair, 2>& sequence) const {
        for (Index n = 0; n < antennas_; ++n) {
            const auto part = [&](Index i) { return seen[i * antennas_ + n]; };
            const std::array<std::array<Pair, 2>, 2> combs{
                {{alternate<0>(part(0), part(1)), alternate<0>(part(2), part(3))},
                 {alternate<1>(part(0), part(1)), alternate<1>(part(2), part(3))}}};
            in_step<2>([&](Index group) FEWBIT_INLINE {
                const Pair even = alternate<0>(combs[group][0], combs[group][1]) * sequence[0];
                const Pair odd = alternate<1>(combs[group][0], combs[group][1]) * sequence[1];
                in_step<2>([&](Index cover) FEWBIT_INLINE {
                    const Pair own = cover == 0 ? even + odd : even - odd;
                    const Index first = row(2 * group + cover, position, n);
                    if (l == 0) {
                        values_.set(first, point, own);
                    } else {
                        const Pair earlier = values_.at(first, point);
                        values_.set(first, point, earlier + own);
                        values_.set(first + REPEAT, point, earlier - own);
                    }
                });
            });
        }
    }

    // A channel's slope leaks each of two ports with one comb into the other.
    void unmix(Index one, Index other) const {
        for (const auto& [a, b] : {std::pair{values_.real(one), values_.real(other)},
                                   std::pair{values_.imag(one), values_.imag(other)}}) {
            for (float* const own : {a, b}) {
                own[-1] = 2 * own[0] - own[1];
                store(own + points_, splat(2 * own[points_ - 1] - own[points_ - 2]));
                store(own + points_ + LANES, Lanes{});
            }
            // A vector is stored only after the next has read its last value.
            std::array<Lanes, 2> before{load(a - 1), load(b - 1)};
            for (Index p = 0; p < points_; p += LANES) {
                const Lanes kept = first_lanes(points_ - p);
                const Lanes first = load(a + p) + (load(b + p + 1) - before[1]) / (2 * REPEAT);
                const Lanes second = load(b + p) + (load(a + p + 1) - before[0]) / (2 * REPEAT);
                before = {load(a + p + LANES - 1), load(b + p + LANES - 1)};
                store(a + p, first * kept);
                store(b + p, second * kept);
            }
        }
    }

    const Slot& slot_;
    const Allocation& allocation_;
    Index antennas_, positions_, points_;
    Planes values_;
};

// In radians an FFT length, from the turns between neighbouring positions.
float offset_of(const Ports& ports, const Grant& grant, const Floats& times, Index antennas,
                Index points) {
    float turns = 0;
    float gaps = TINY;
    for (Index i = 1; i < times.size(); ++i) {
        Pair sum{};
        for (const Index port : grant.ports) {
            for (Index n = 0; n < antennas; ++n) {
                for (Index p = 0; p < points; p += LANES) {
                    sum = sum + ports.at(port, i, n, p) * ports.at(port, i - 1, n, p).conjugate();
                }
            }
        }
        const float gap = times[i] - times[i - 1];
        turns += std::arg(total(sum)) * gap;
        gaps += gap * gap;
    }
    return turns / gaps;
}

// Sums over what holds only noise.
class NoiseSurvey {
  public:
    NoiseSurvey(Index antennas, Index points)
        : antennas_(antennas), points_(points), vectors_(round_up(points, LANES) / LANES),
          energies_(antennas * vectors_), crossed_(antennas * vectors_) {}

    // value(n, point) has noise of the share `kept` of a point's.
    template <class Value> void add(float kept, const Value& value) {
        rows_ += kept;
        for (Index v = 0; v < vectors_; ++v) {
            Pair last{};
            for (Index n = 0; n < antennas_; ++n) {
                const Pair own = value(n, v * LANES);
                energies_[n * vectors_ + v] += own.power();
                crossed_[n * vectors_ + v] = crossed_[n * vectors_ + v] + own * last.conjugate();
                last = own;
            }
        }
    }

    [[nodiscard]] float count() const { return rows_ * as_float(points_); }
    [[nodiscard]] float power(Index n) const {
        return sum_of(sum_over(vectors_, [&](Index v) { return energies_[n * vectors_ + v]; })) /
               count();
    }

    // By the squared correlation of neighbouring antennas, in each stretch of points.
    [[nodiscard]] bool is_white() const {
        using twin::still::STRETCH;
        float excess = 0;
        float variance = TINY;
        float weights = TINY;
        for (Index first = 0; first < points_; first += STRETCH) {
            const Span span{first / LANES, std::min((first + STRETCH) / LANES, vectors_)};
            const float count = rows_ * as_float(std::min(STRETCH, points_ - first));
            float last = 0;
            for (Index n = 0; n < antennas_; ++n) {
                const Index row = n * vectors_;
                const float own = sum_of(sum_in(span, [&](Index v) { return energies_[row + v]; }));
                Pair sum{};
                for (Index v = span.first; v < span.stop; ++v) {
                    sum = sum + crossed_[row + v];
                }
                if (own > 0 && last > 0) {
                    excess += count * (std::norm(total(sum) / std::sqrt(own)) / last) - 1;
                    weights += count;
                    variance += 1;
                }
                last = own;
            }
        }
        return excess < twin::still::MOST_COHERENCE * weights +
                            twin::still::DEVIATIONS * std::sqrt(variance);
    }

  private:
    Index antennas_, points_, vectors_;
    float rows_ = 0;
    Buffer<Lanes> energies_;
    Buffer<Pair> crossed_;
};

Index layer_count(const Allocation& allocation) {
    return sum_over(std::ssize(allocation.grants),
                    [&](Index u) { return std::ssize(allocation.grants[u].ports); });
}

} // namespace

Pilots::Pilots(const Slot& slot, const Allocation& allocation)
    : points(allocation.subcarriers.size() / REPEAT),
      means(layer_count(allocation) * slot.spectrum.antennas(), points) {
    const Ports ports(slot, allocation);
    const Index antennas = slot.spectrum.antennas();
    const Index positions = std::ssize(allocation.positions);
    const Floats times = tabulate(positions, [&](Index i) {
        const Index first = allocation.positions[i];
        return (slot.times[first] + slot.times[first + allocation.dmrs_length - 1]) / 2;
    });
    const bool has_spare_port = layer_count(allocation) < ports.count();
    NoiseSurvey survey(antennas, points);
    Buffer<char> is_used(ports.count());
    Index layer = 0;
    offsets = tabulate(std::ssize(allocation.grants), [&](Index u) {
        return offset_of(ports, allocation.grants[u], times, antennas, points);
    });
    for (Index u = 0; u < offsets.size(); ++u) {
        const auto back = tabulate(
            positions, [&](Index i) { return Pair::of(std::polar(1.0F, -offsets[u] * times[i])); });
        for (const Index port : allocation.grants[u].ports) {
            const Index first = layer++ * antennas;
            is_used[port] = 1;
            for (Index n = 0; n < antennas; ++n) {
                for (Index p = 0; p < points; p += LANES) {
                    Pair sum{};
                    for (Index i = 0; i < positions; ++i) {
                        sum = sum + ports.at(port, i, n, p) * back[i];
                    }
                    means.set(first + n, p, sum * splat(1 / as_float(positions)));
                }
                means.set(first + n, round_up(points, LANES), Pair{});
            }
            for (Index i = 0; i < positions && !has_spare_port; ++i) {
                survey.add(1 - 1 / as_float(positions), [&](Index n, Index p) {
                    return ports.at(port, i, n, p) * back[i] - means.at(first + n, p);
                });
            }
        }
    }
    for (Index port = 0; port < ports.count(); ++port) {
        for (Index i = 0; i < positions && is_used[port] == 0; ++i) {
            survey.add(1, [&](Index n, Index p) { return ports.at(port, i, n, p); });
        }
    }
    const float count = survey.count();
    const float gain = as_float(ports.count()) / twin::still::UNMIXED_NOISE;
    const float pooled = ofdm::mean_over(antennas, [&](Index n) { return survey.power(n); });
    const float least = twin::front_end::FULL_RESOLUTION_ERROR * slot.spectrum.power() + TINY;
    noise = tabulate(antennas, [&](Index n) {
        using twin::noise::POOLED_WEIGHT;
        return least +
               gain * (count * survey.power(n) + POOLED_WEIGHT * pooled) / (count + POOLED_WEIGHT);
    });
    share = 1 / (gain * as_float(positions));
    freedom = count * as_float(antennas);
    is_white = survey.is_white();
}

} // namespace fewbit::still
