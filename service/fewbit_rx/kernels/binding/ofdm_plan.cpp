// The parts of an OFDM plan as Python classes. kernels/ofdm_interface.py gives their shapes. Every
// index that a kernel takes from a plan is checked here.
#include "binding/ofdm_plan.hpp"

#include <nanobind/stl/optional.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

using ofdm::Basis;
using ofdm::Fft;
using ofdm::Plan;

constexpr Index LARGEST_FFT = Index{1} << 16;

using Indices = std::vector<Index>;
using Wholes = const In<std::int64_t>&;
using LayerFields = std::tuple<Index, Index, Index, Index, Index, bool, In<float>>;
using PieceFields = std::tuple<Index, Index, Index, std::shared_ptr<Basis>>;
using SearchFields =
    std::tuple<Indices, Index, Index, std::vector<Indices>, std::shared_ptr<Fft>, Indices>;

bool all_below(const Indices& indices, Index stop) {
    return !indices.empty() &&
           std::ranges::all_of(indices, [&](Index i) { return i >= 0 && i < stop; });
}

void make_fft(Fft* fft, Index size) {
    require(size >= 1 && size <= LARGEST_FFT, "an FFT's size must be 1 to 65536");
    new (fft) Fft(size);
}

void make_basis(Basis* basis, Values vectors, Entries ramp, Entries taps,
                std::optional<Index> even) {
    const Index dimensions = extent(vectors, 0);
    const Index width = extent(vectors, 1);
    const Index count = extent(taps, 0);
    require(vectors.size() > 0 && count > 0, "the basis must not be empty");
    require(!even || (*even >= 1 && *even <= dimensions), "some of the vectors must be even");
    const float* real = shaped(vectors, "vectors", {dimensions, width});
    const Complex* turns = shaped(ramp, "ramp", {width});
    const Complex* paths = shaped(taps, "taps", {count, dimensions});
    const Index entries = count * dimensions;
    const auto part = [&](Index i) {
        return i < entries ? paths[i].real() : paths[i - entries].imag();
    };
    new (basis) Basis{ofdm::tabulate(dimensions * width, [&](Index i) { return real[i]; }),
                      ofdm::tabulate(width, [&](Index i) { return turns[i]; }),
                      ofdm::Dense(count, dimensions, {paths, dimensions, 1}),
                      ofdm::tabulate(2 * entries, part), even};
}

void add_layers(HeldPlan& held, const std::vector<LayerFields>& layers) {
    Plan& plan = held.plan;
    for (const auto& [row, first, stop, user, depth, precoded, rings] : layers) {
        require(row >= 0 && row < plan.rows && lies_within({first, stop}, {0, plan.subcarriers}),
                "a layer must lie within the grid");
        require(user >= 0 && user < std::ssize(layers), "a layer's user must be counted from 0");
        require(depth >= 1 && depth <= MOST_DEPTH, "a layer's depth must be 1 to 4");
        for (const ofdm::Layer& other : plan.layers) {
            require(other.row != row || other.span.stop <= first || stop <= other.span.first,
                    "the layers of a row must not overlap");
        }
        plan.layers.push_back(
            {row,
             {first, stop},
             user,
             depth,
             precoded,
             held.hold(rings, "ring_weights", {ofdm::TABLED_SINRS, ofdm::RINGS})});
    }
}

void add_pieces(Plan& plan, const std::vector<PieceFields>& pieces) {
    const char* const problem = "the pieces must cover each layer in order, with bases that fit";
    auto covered =
        ofdm::tabulate(plan.layer_count(), [&](Index l) { return plan.layers[l].span.first; });
    for (const auto& [layer, first, stop, basis] : pieces) {
        require(layer >= 0 && layer < plan.layer_count() && first == covered[layer] && basis &&
                    basis->ramp.size() == stop - first,
                problem);
        covered[layer] = stop;
        plan.pieces.push_back({layer, {first, stop}, basis});
    }
    for (Index l = 0; l < plan.layer_count(); ++l) {
        require(covered[l] == plan.layers[l].span.stop, problem);
    }
}

void add_searches(Plan& plan, const std::vector<SearchFields>& searches) {
    Indices uses(plan.layers.size());
    for (const auto& [layers, first, stop, groups, fft, taps] : searches) {
        require(all_below(layers, plan.layer_count()) &&
                    lies_within({first, stop}, {0, plan.subcarriers}) && !groups.empty() &&
                    std::ranges::all_of(
                        groups, [&](const Indices& g) { return all_below(g, plan.symbols); }),
                "a search must lie within the grid");
        require(fft && plan.bins[stop - 1] - plan.bins[first] < fft->size() && !taps.empty(),
                "a search's FFT must hold its subcarriers, and have taps");
        std::ranges::for_each(layers, [&](Index l) { ++uses[l]; });
        plan.searches.push_back({layers, {first, stop}, groups, fft, taps});
    }
    require(!uses.empty() && std::ranges::count(uses, 1) == std::ssize(uses),
            "each layer must be searched once");
}

HeldPlan make_plan(const std::shared_ptr<Fft>& fft, Index guard, Index usual_advance,
                   double carrier_offset, Wholes subcarriers, Wholes starts,
                   const In<double>& times, Values time_basis, Entries known_phases, Entries pilots,
                   Values data_mask, const Indices& pilot_symbols, const In<bool>& without_data,
                   const std::vector<LayerFields>& layers, const std::vector<PieceFields>& pieces,
                   const std::vector<SearchFields>& searches) {
    HeldPlan held;
    Plan& plan = held.plan;
    const Index rows = plan.rows = extent(pilots, 0);
    const Index symbols = plan.symbols = extent(pilots, 1);
    const Index width = plan.subcarriers = extent(pilots, 2);
    require(pilots.size() > 0 && guard >= 0 && guard <= fft->size(),
            "the grid must not be empty, and its guard must fit");
    require(all_below(pilot_symbols, symbols) && std::ssize(pilot_symbols) <= symbols,
            "the pilots' symbols must lie within the grid");
    plan.guard = guard;
    plan.usual_advance = usual_advance;
    plan.carrier_offset = carrier_offset;
    plan.fft = fft;
    plan.bins = held.hold(subcarriers, "subcarriers", {width});
    plan.starts = held.hold(starts, "starts", {symbols});
    plan.times = held.hold(times, "times", {symbols});
    require(std::is_sorted(plan.times, plan.times + symbols), "the times must ascend");
    plan.most_terms = extent(time_basis, 1);
    require(plan.most_terms >= 1 && plan.most_terms <= ofdm::MOST_TERMS,
            "h must have 1 to 4 terms");
    plan.time_basis =
        held.hold(time_basis, "time_basis", {std::ssize(layers), plan.most_terms, symbols});
    plan.known_phases = held.hold(known_phases, "known_phases", {symbols});
    plan.pilots = held.hold(pilots, "pilots", {rows, symbols, width});
    plan.data_mask = held.hold(data_mask, "data_mask", {rows, symbols, width});
    plan.pilot_symbols = pilot_symbols;
    plan.without_data = held.hold(without_data, "without_data", {plan.pilot_count(), width});
    check_bins(plan);
    add_layers(held, layers);
    add_pieces(plan, pieces);
    add_searches(plan, searches);
    plan.complete();
    return held;
}

// One vector of antennas at a time.
void transform(const Fft& fft, Out<Complex> values, bool inverse) {
    const Index rows = extent(values, 0);
    Complex* const first = shaped(values, "values", {rows, fft.size()});
    ofdm::Dense columns(fft.size(), ofdm::PER_VECTOR);
    for (Index row = 0; row < rows; ++row) {
        const Index lane = row % ofdm::PER_VECTOR;
        for (Index i = 0; i < fft.size(); ++i) {
            columns.at(inverse ? fft.place(i) : i, lane) = first[row * fft.size() + i];
        }
        inverse ? fft.inverse(columns[0]) : fft.forward(columns[0]);
        for (Index i = 0; i < fft.size(); ++i) {
            first[row * fft.size() + i] = columns.at(inverse ? i : fft.place(i), lane);
        }
        columns = ofdm::Dense(fft.size(), ofdm::PER_VECTOR);
    }
}

} // namespace

void check_bins(const Plan& plan) {
    const std::int64_t* const end = plan.bins + plan.subcarriers;
    require(std::adjacent_find(plan.bins, end, std::greater_equal{}) == end &&
                plan.bins[0] >= -plan.size() && end[-1] < plan.size() &&
                end[-1] - plan.bins[0] < plan.size(),
            "the subcarriers must ascend, and lie within one FFT");
}

void bind_ofdm_plan(nb::module_& module) {
    nb::class_<Fft>(module, "Fft")
        .def("__init__", make_fft, nb::arg("size"))
        .def("transform", transform, exact("values"), nb::arg("inverse"));
    nb::class_<Basis>(module, "Basis")
        .def("__init__", make_basis, nb::arg("vectors"), nb::arg("ramp"), nb::arg("taps"),
             nb::arg("even").none());
    const nb::class_<HeldPlan> plan(module, "Plan");
    module.def("grid_plan", make_plan, nb::arg("fft"), nb::arg("guard"), nb::arg("usual_advance"),
               nb::arg("carrier_offset"), nb::arg("subcarriers"), nb::arg("starts"),
               nb::arg("times"), nb::arg("time_basis"), nb::arg("known_phases"), nb::arg("pilots"),
               nb::arg("data_mask"), nb::arg("pilot_symbols"), nb::arg("without_data"),
               nb::arg("layers"), nb::arg("pieces"), nb::arg("searches"));
}

} // namespace fewbit
