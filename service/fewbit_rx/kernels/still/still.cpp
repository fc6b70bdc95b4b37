#include "still/still.hpp"

namespace fewbit::still {
namespace {

// Rows become lanes, by perfect shuffles.
FEWBIT_INLINE inline void transpose(std::array<Lanes, LANES>& rows) {
#pragma GCC unroll 4
    for (Index done = 1; done < LANES; done *= 2) {
        std::array<Lanes, LANES> next;
        in_step<LANES / 2>([&](Index i) FEWBIT_INLINE {
            next[2 * i] = shuffled<of_half<0>>(rows[i], rows[i + LANES / 2]);
            next[2 * i + 1] = shuffled<of_half<1>>(rows[i], rows[i + LANES / 2]);
        });
        rows = next;
    }
}

} // namespace

Spectrum::Spectrum(const Complex* grid, Index antennas, Index width, Index fft_size)
    : grid_(grid), antennas_(antennas), width_(width) {
    const auto* const parts = reinterpret_cast<const float*>(grid);
    const Index count = 2 * antennas * SYMBOLS * width;
    const Lanes squares = sum_over(round_up(count, LANES) / LANES, [&](Index i) {
        const Lanes values = load_first(parts + i * LANES, count - i * LANES);
        return values * values;
    });
    power_ = sum_of(squares) / as_float(antennas * SYMBOLS * fft_size);
}

Spectrum::Spectrum(const ofdm::State& state)
    : state_(&state), antennas_(state.antennas), width_(state.plan.subcarriers) {
    const float least = *std::min_element(state.step.data(), state.step.data() + antennas_);
    units_ = tabulate(antennas_, [&](Index n) { return least / state.step[n]; });
    power_ = ofdm::mean_over(antennas_, [&](Index n) { return units_[n] * units_[n]; });
}

void Spectrum::read(Index symbol, Index first, Index count, Pair* out) const {
    if (grid_ != nullptr) {
        for (Index n = 0; n < antennas_; ++n) {
            out[n] = Pair::read(grid_ + (n * SYMBOLS + symbol) * width_ + first, count);
        }
        return;
    }
    for (Index g = 0; g < state_->vectors; ++g) {
        const Lanes* const from = state_->spectrum.at(symbol, first) + g;
        std::array<Lanes, LANES> rows;
#pragma GCC unroll 16
        for (Index f = 0; f < LANES; ++f) {
            rows[f] = f < count ? from[f * state_->vectors] : Lanes{};
        }
        transpose(rows);
        for (Index i = 0, n = g * LANES / 2; i < LANES / 2 && n < antennas_; ++i, ++n) {
            out[n] = {rows[2 * i] * units_[n], rows[2 * i + 1] * units_[n]};
        }
    }
}

std::vector<Index> Allocation::data_symbols() const {
    std::vector<Index> found;
    for (Index m = symbols.first; m < symbols.stop; ++m) {
        if (std::ranges::none_of(positions,
                                 [&](Index p) { return p <= m && m < p + dmrs_length; })) {
            found.push_back(m);
        }
    }
    return found;
}

GoldBits::GoldBits(std::uint32_t seed, Index skipped) : second_(seed & ((1U << LENGTH / 2) - 1)) {
    constexpr int HALF = LENGTH / 2;
    for (int n = 0; n < HALF; ++n) {
        first_ |= ((first_ >> n ^ first_ >> (n + 3)) & 1) << (n + HALF);
        second_ |= static_cast<std::uint64_t>(std::popcount(second_ >> n & 15) & 1) << (n + HALF);
    }
    for (Index left = twin::sequences::DISCARDED + skipped; left > 0; left -= 32) {
        next(static_cast<int>(std::min<Index>(left, 32)));
    }
}

Ramp::Ramp(float turn) : turn_(turn), step_(Pair::of(std::polar(1.0F, turn * LANES))) {
    const Complex each = std::polar(1.0F, turn);
    Complex value = 1;
    for (int lane = 0; lane < LANES; ++lane) {
        lanes_.re[lane] = value.real();
        lanes_.im[lane] = value.imag();
        value = {value.real() * each.real() - value.imag() * each.imag(),
                 value.real() * each.imag() + value.imag() * each.real()};
    }
}

bool receive(const Slot& slot, const Allocation& allocation) {
    const Pilots pilots(slot, allocation);
    const Index users = std::ssize(allocation.grants);
    const Index times = std::ssize(allocation.data_symbols());
    AllSymbols symbols;
    for (const Grant& grant : allocation.grants) {
        const Index width = allocation.subcarriers.size() * std::ssize(grant.ports);
        symbols.push_back(std::make_unique<Symbols>(times, width));
    }
    std::vector<Outcome> outcomes(allocation.grants.size(), Outcome::FAILED);
    // Whether none is mismeasured, and at most so many fail. It gives up as soon as it can.
    const auto attempt = [&](Index most_failed) {
        equalize(slot, allocation, pilots, symbols);
        std::atomic<Index> failed = 0;
        std::atomic<bool> holds = true;
        slot.team.each(users, [&](Index u) {
            if (holds && !symbols[u]->is_known) {
                const Outcome own = outcomes[u] = decode(slot, allocation, pilots, u, *symbols[u]);
                if (own == Outcome::MISMEASURED ||
                    (own == Outcome::FAILED && ++failed > most_failed)) {
                    holds = false;
                }
            }
        });
        return holds.load();
    };
    const float spared = slot.cancels ? 1 - twin::feedback::NEARLY_ALL : 0;
    if (!attempt(static_cast<Index>(spared * as_float(users)))) {
        return false;
    }
    if (std::ranges::count(outcomes, Outcome::DECODED) == users) {
        return true;
    }
    slot.team.each(users, [&](Index u) {
        if (outcomes[u] == Outcome::DECODED) {
            rebuild(slot, allocation, u, *symbols[u]);
        }
    });
    return attempt(0);
}

} // namespace fewbit::still
