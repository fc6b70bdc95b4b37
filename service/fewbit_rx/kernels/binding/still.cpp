// The first attempt on a slot as Python functions. kernels/ofdm_interface.py gives their shapes.
#include "still/still.hpp"

#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/vector.h>

#include "binding/coding.hpp"
#include "binding/ofdm_plan.hpp"

namespace fewbit {
namespace {

using still::PRB, still::SYMBOLS;
using Numbers = std::vector<Index>;
using StillGrant =
    std::tuple<Index, Numbers, std::uint32_t, Code, Index, std::uint32_t, Contiguous<Soft>>;
using StillAllocation =
    std::tuple<std::tuple<Index, Index, Index, Index, Numbers, Index, Index, Index>,
               std::vector<StillGrant>>;
using Timing = std::tuple<Index, Index, Index, Index, In<float>, In<Complex>>;

// The allocations of one call, checked against the carrier and the outputs.
class StillCall {
  public:
    StillCall(const Timing& timing, const std::vector<StillAllocation>& given, Index antennas,
              Out<std::uint8_t> bytes, Out<float> figures, bool cancels, Index threads)
        : cancels_(cancels), antennas_(antennas), rows_(extent(bytes, 0)),
          row_bytes_(extent(bytes, 1)), bytes_(shaped(bytes, "bytes", {rows_, row_bytes_})),
          figures_(shaped(figures, "figures", {rows_, FIGURES + antennas})) {
        const auto& [prbs, size, number, first_crb, times, phases] = timing;
        require(antennas >= 1 && threads >= 1 && threads <= MOST_TEAM,
                "antennas or threads are wrong");
        require(prbs >= 1 && prbs <= size / PRB && number >= 0 && number < MOST_NUMBER &&
                    first_crb >= 0 && first_crb < MOST_NUMBER,
                "the carrier must fit its FFT, and its numbers must be a slot's");
        width = PRB * prbs;
        fft_size = size;
        number_ = number;
        first_crb_ = first_crb;
        times_ = shaped(times, "times", {SYMBOLS});
        phases_ = shaped(phases, "known_phases", {SYMBOLS});
        for (const auto& each : given) {
            allocations.push_back(checked(each));
        }
    }

    // Which allocations have decoded. With `is_whole`, none has unless all have.
    [[nodiscard]] std::vector<bool> run(const still::Spectrum& spectrum, const Team& team,
                                        bool is_whole) const {
        const still::Slot slot{spectrum, times_, phases_, number_, first_crb_, cancels_, team};
        std::vector<bool> found;
        for (const still::Allocation& each : allocations) {
            found.push_back(still::receive(slot, each));
            if (is_whole && !found.back()) {
                return std::vector<bool>(allocations.size());
            }
        }
        return found;
    }

    Index width, fft_size;
    std::vector<still::Allocation> allocations;

  private:
    static constexpr Index FIGURES = sizeof(still::Figures) / sizeof(float);
    static constexpr Index MOST_TEAM = 1024, MOST_NUMBER = 1 << 16, MOST_LAYERS = 4;

    [[nodiscard]] still::Allocation checked(const StillAllocation& given) const {
        const auto& [first_prb, prbs, first, count, positions, length, identity, n_scid] =
            std::get<0>(given);
        require(lies_within({first_prb, first_prb + std::min(prbs, width)}, {0, width / PRB}) &&
                    lies_within({first, first + std::min(count, width + SYMBOLS)}, {0, SYMBOLS}),
                "an allocation must lie within the slot");
        require((length == 1 || length == 2) && identity >= 0 && identity < MOST_NUMBER &&
                    (n_scid == 0 || n_scid == 1) && !positions.empty(),
                "the DMRS must be one of the standard's");
        Index free = first;
        for (const Index position : positions) {
            require(position >= free && position <= first + count - length,
                    "the DMRS must ascend within it");
            free = position + length;
        }
        still::Allocation found{{PRB * first_prb, PRB * (first_prb + prbs)},
                                {first, first + count},
                                positions,
                                length,
                                identity,
                                n_scid,
                                {}};
        const Index elements = PRB * prbs * std::ssize(found.data_symbols());
        Buffer<char> is_taken(still::REPEAT * length);
        for (const StillGrant& each : std::get<1>(given)) {
            for (const Index port : std::get<1>(each)) {
                require(port >= 0 && port < is_taken.size() &&
                            std::exchange(is_taken[port], 1) == 0,
                        "each layer needs a port of its own");
            }
            found.grants.push_back(checked(each, elements));
        }
        const bool has_spare =
            std::count(is_taken.data(), is_taken.data() + is_taken.size(), 0) > 0;
        require(!found.grants.empty() && (has_spare || positions.size() > 1),
                "the noise needs a spare port or a second DMRS");
        return found;
    }

    [[nodiscard]] still::Grant checked(const StillGrant& given, Index elements) const {
        const auto& [row, ports, seed, code, word_size, polynomial, words] = given;
        const auto& [graph, places, bounds] = code;
        const Index count = extent(bounds, 0);
        const Index order = places.back();
        require(row >= 0 && row < rows_ && !ports.empty() && std::ssize(ports) <= MOST_LAYERS &&
                    order >= 2 && order <= 8 && order % 2 == 0 && count >= 1 && elements > 0,
                "a grant needs a row, 1 to 4 layers, a square QAM and data");
        const Index sent = elements * std::ssize(ports) * order;
        const Matching matching = matching_of(places, bounds, count, word_size, sent);
        const std::int64_t* const ends = bounds.data();
        for (Index i = 0; i < count; ++i) {
            require(ends[2 * i] == (i == 0 ? 0 : ends[2 * i - 1]) && ends[2 * count - 1] == sent &&
                        ends[2 * i + 1] - ends[2 * i] <= sent - ends[2 * count - 2],
                    "the code blocks must fill the grant, with a longest one last");
        }
        const Index kept = matching.filler_first - (count > 1 ? twin::mcs::LONG_CRC : 0);
        require(kept > 0 && kept % 8 == 0 && count * kept / 8 <= row_bytes_ &&
                    matching.filler_stop <= word_size,
                "a block must be whole bytes, and fit its row and its words");
        check_polynomial(polynomial);
        float* const figures = figures_ + row * (FIGURES + antennas_);
        return {ports,
                seed,
                graph_of(std::get<0>(graph), std::get<1>(graph), std::get<2>(graph), word_size),
                matching,
                count,
                ends,
                polynomial,
                bytes_ + row * row_bytes_,
                words.size() > 0 ? shaped(words, "words", {count, word_size}) : nullptr,
                reinterpret_cast<still::Figures*>(figures),
                figures + FIGURES};
    }

    bool cancels_;
    Index antennas_, rows_, row_bytes_;
    std::uint8_t* bytes_;
    float* figures_;
    Index number_, first_crb_;
    const float* times_;
    const Complex* phases_;
};

std::vector<bool> still_grid(const Timing& timing, const std::vector<StillAllocation>& allocations,
                             Entries grid, Out<std::uint8_t> bytes, Out<float> figures,
                             bool cancels, Index threads) {
    const Index antennas = extent(grid, 0);
    const StillCall call(timing, allocations, antennas, bytes, figures, cancels, threads);
    const Complex* const values = shaped(grid, "grid", {antennas, SYMBOLS, call.width});
    const Stepping stepping;
    return call.run(still::Spectrum(values, antennas, call.width, call.fft_size), Team(threads),
                    false);
}

// The engine's front end knows the whole carrier, and of the users only the power that they send.
std::vector<bool> still_samples(const Timing& timing,
                                const std::vector<StillAllocation>& allocations,
                                const HeldPlan& carrier, AnySamples samples, int bits,
                                const In<std::int64_t>& advances, const In<double>& tables,
                                Out<std::uint8_t> bytes, Out<float> figures, bool cancels,
                                Index threads) {
    const Index antennas = extent(samples, 0);
    const StillCall call(timing, allocations, antennas, bytes, figures, cancels, threads);
    require(bits >= 0 && bits <= 8 && carrier.plan.symbols == SYMBOLS &&
                carrier.plan.subcarriers == call.width && !allocations.empty(),
            "the plan must be that of the whole slot, and the bits from 0 to 8");
    const auto observe = observer(carrier.plan, antennas, bits, samples, advances,
                                  carrier.plan.usual_advance, tables);
    const Stepping stepping;
    ofdm::Plan plan = carrier.plan;
    for (const still::Allocation& each : call.allocations) {
        for (const still::Grant& grant : each.grants) {
            for (Index m = each.symbols.first; m < each.symbols.stop; ++m) {
                plan.sent_power[m] +=
                    ofdm::as_float(each.subcarriers.size() * std::ssize(grant.ports));
            }
        }
    }
    ofdm::State state(plan, antennas, bits, {}, threads);
    observe(state);
    return call.run(still::Spectrum(state), state.team, true);
}

HeldPlan carrier_plan(const std::shared_ptr<ofdm::Fft>& fft, Index advance, double carrier_offset,
                      const In<std::int64_t>& subcarriers, const In<std::int64_t>& starts) {
    HeldPlan held;
    ofdm::Plan& plan = held.plan;
    plan.symbols = extent(starts, 0);
    plan.subcarriers = extent(subcarriers, 0);
    require(fft && plan.symbols > 0 && plan.subcarriers > 0, "the grid must not be empty");
    plan.usual_advance = advance;
    plan.carrier_offset = carrier_offset;
    plan.fft = fft;
    plan.bins = held.hold(subcarriers, "subcarriers", {plan.subcarriers});
    plan.starts = held.hold(starts, "starts", {plan.symbols});
    check_bins(plan);
    plan.complete();
    return held;
}

} // namespace

void bind_still(nb::module_& module) {
    using nb::arg;
    module.def("carrier_plan", carrier_plan, arg("fft"), arg("advance"), arg("carrier_offset"),
               arg("subcarriers"), arg("starts"));
    module.def("still_grid", still_grid, arg("timing"), arg("allocations"), arg("grid"),
               exact("bytes"), exact("figures"), arg("cancels"), arg("threads"));
    module.def("still_samples", still_samples, arg("timing"), arg("allocations"), arg("carrier"),
               exact("samples"), arg("bits"), arg("advances"), arg("tables"), exact("bytes"),
               exact("figures"), arg("cancels"), arg("threads"));
}

} // namespace fewbit
