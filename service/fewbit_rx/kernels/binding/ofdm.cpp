// The OFDM engine's state as a Python class, whose methods are its steps.
// kernels/ofdm_interface.py gives their types and shapes.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include "binding/ofdm_plan.hpp"
#include "ofdm/interference.hpp"
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

using ofdm::Grid;
using ofdm::Span;
using ofdm::State;

constexpr Index MOST_THREADS = 1024;
constexpr Index MOST_ANTENNAS = 1 << 16;
using Constants = std::array<float, sizeof(ofdm::Tuning) / sizeof(float)>;
using Spans = std::vector<std::pair<Index, Index>>;
using Wholes = const In<std::int64_t>&;

struct HeldState : State {
    HeldState(const HeldPlan& held, Index antennas, int bits, const Constants& tuning,
              Index threads)
        : State(held.plan, antennas, bits, std::bit_cast<ofdm::Tuning>(tuning), threads),
          held(held) {}

    const HeldPlan& held;
};

void make_state(HeldState* state, const HeldPlan& plan, Index antennas, int bits,
                const Constants& tuning, Index threads) {
    require(antennas >= 1 && antennas <= MOST_ANTENNAS, "there must be 1 to 65536 antennas");
    require(bits >= 0 && bits <= 8, "bits must be from 0 to 8");
    require(threads >= 1 && threads <= MOST_THREADS, "there must be 1 to 1024 threads");
    new (state) HeldState(plan, antennas, bits, tuning, threads);
}

// The state's own memory, as NumPy sees it.
template <class Value> using View = nb::ndarray<nb::numpy, Value>;

template <class Value, class... Sizes> View<Value> view(Value* values, Sizes... sizes) {
    return {values, {static_cast<std::size_t>(sizes)...}};
}

// [rows, N, F].
View<Complex> view(const State& state, const Grid& grid, Index rows) {
    const auto shape = std::bit_cast<std::array<std::size_t, 3>>(
        std::array{rows, state.antennas, state.plan.subcarriers});
    return {ofdm::complexes(grid.at(0, 0)),
            {shape[0], shape[1], shape[2]},
            {},
            {grid.step() * ofdm::PER_VECTOR, 1, state.vectors * ofdm::PER_VECTOR}};
}

void bind_views(nb::class_<HeldState>& state) {
    using Of = HeldState&;
    state.def_prop_ro("grid", [](Of s) { return view(s, s.spectrum, s.plan.symbols); })
        .def_prop_ro("residual", [](Of s) { return view(s, s.residual, s.plan.symbols); })
        .def_prop_ro("pilot_residual",
                     [](Of s) { return view(s, s.pilot_residual, s.plan.pilot_count()); })
        .def_prop_ro("h", [](Of s) { return view(s, s.h, s.plan.most_terms * s.plan.rows); })
        .def_prop_ro("gradient", [](Of s) { return view(s, s.gradient, s.plan.rows); })
        .def_prop_ro("sent",
                     [](Of s) {
                         return view(s.sent.data(), s.plan.rows, s.plan.symbols,
                                     s.plan.subcarriers);
                     })
        .def_prop_ro(
            "freedom",
            [](Of s) { return view(s.freedom[0], s.plan.pilot_count(), s.plan.subcarriers); })
        .def_prop_ro("symbol_powers",
                     [](Of s) { return view(s.symbol_powers.data(), s.plan.symbols); })
        .def_prop_ro("step", [](Of s) { return view(s.step.data(), s.antennas); })
        .def_prop_ro("thermal_noise", [](Of s) { return view(s.thermal_noise.data(), s.antennas); })
        .def_prop_ro("distortion",
                     [](Of s) { return view(s.distortion[0], s.antennas, s.plan.symbols); })
        .def_prop_ro("by_antenna", [](Of s) { return view(s.noise.by_antenna.data(), s.antennas); })
        .def_prop_ro("by_symbol",
                     [](Of s) { return view(s.noise.by_symbol.data(), s.plan.symbols); })
        .def_prop_ro("by_bin", [](Of s) { return view(s.noise.by_bin.data(), s.plan.subcarriers); })
        .def_prop_ro("phases", [](Of s) { return view(s.phases[0], s.plan.users, s.plan.symbols); })
        .def_prop_ro("gains",
                     [](Of s) { return view(s.gains[0], s.plan.layer_count(), s.plan.symbols); })
        .def_prop_ro("noise_scale",
                     [](Of s) { return view(s.noise_scale.data(), s.plan.layer_count()); })
        .def_prop_ro("pilot_margin",
                     [](Of s) { return view(s.pilot_margin.data(), s.plan.layer_count()); })
        .def_prop_ro("array_snr",
                     [](Of s) { return view(s.array_snr.data(), s.plan.layer_count()); });
}

Spans as_pairs(const std::vector<Span>& spans) {
    Spans found(spans.size());
    std::ranges::transform(spans, found.begin(),
                           [](Span span) { return std::pair{span.first, span.stop}; });
    return found;
}

void observe(HeldState& state, AnySamples samples, Wholes advances, Index advance,
             const In<double>& tables) {
    const auto step =
        observer(state.plan, state.antennas, state.bits, samples, advances, advance, tables);
    const Stepping stepping;
    step(state);
}

void observe_grid(HeldState& state, Entries values, Index first_bin, Values widths, Index advance) {
    const ofdm::Plan& plan = state.plan;
    const Index width = extent(values, 2);
    require(state.bits == 0 && plan.carrier_offset == 0, "a grid has no ADC and no carrier offset");
    require(plan.bins[0] >= first_bin && plan.bins[plan.subcarriers - 1] < first_bin + width,
            "the grid must hold the plan's subcarriers");
    ofdm::ResourceGrid grid{shaped(values, "values", {state.antennas, plan.symbols, width}),
                            nullptr, width, first_bin};
    if (widths.is_valid()) {
        require(width % ofdm::BLOCK == 0 && plan.subcarriers % ofdm::BLOCK == 0,
                "the subcarriers must be whole blocks");
        grid.widths = shaped(widths, "widths", {state.antennas, plan.symbols, width / ofdm::BLOCK});
    }
    const Stepping stepping;
    ofdm::observe_grid(state, grid, advance);
}

Spans fit_pilots(HeldState& state, Values heeded, Values weights,
                 const std::vector<std::pair<In<Complex>, float>>& given, float tolerance) {
    require(given.size() == state.plan.pieces.size(), "there must be a solver for each piece");
    std::vector<ofdm::Solver> solvers(given.size());
    for (std::size_t i = 0; i < given.size(); ++i) {
        const Index size = state.plan.pieces[i].basis->dimensions();
        solvers[i] = {shaped(given[i].first, "a solver", {size, size}), given[i].second};
    }
    const ofdm::Plan& plan = state.plan;
    const Index count = extent(weights, 1);
    require(count >= 1 && count <= plan.most_terms && state.terms == 1,
            "the pilots are fitted once, with no more modes than h may have terms");
    const ofdm::Modes modes{
        count, shaped(heeded, "heeded", {plan.pilot_count()}),
        shaped(weights, "weights", {plan.layer_count(), count, plan.pilot_count()})};
    const Stepping stepping;
    return as_pairs(ofdm::fit_pilots(state, modes, solvers, tolerance));
}

void finish_first_channel(HeldState& state, Values to_terms) {
    const Index modes = extent(to_terms, 1);
    require(modes >= state.terms, "there must be a mode for each term");
    const float* shares = shaped(to_terms, "to_terms", {state.plan.layer_count(), modes, modes});
    const Stepping stepping;
    ofdm::finish_first_channel(state, shares, modes);
}

void add_interference(HeldState& state, Index first, Index stop, Entries factors) {
    const auto& earlier = state.noise.interference;
    require(lies_within({first, stop},
                        {earlier.empty() ? 0 : earlier.back().span.stop, state.plan.subcarriers}),
            "the sub-bands must ascend within the subcarriers");
    const Index count = extent(factors, 1);
    require(count >= 1, "there must be a direction");
    const Complex* values = shaped(factors, "factors", {state.antennas, count});
    ofdm::add_interference(state, {first, stop},
                           ofdm::Dense(count, state.antennas, {values, 1, count}));
}

// A step on one term of h, or on one of so many `more` that it may add.
template <class Result, class... Rest>
auto on_term(Result (*step)(State&, Index, Rest...), Index more = 0) {
    return [step, more](HeldState& state, Index term, Rest... rest) {
        require(term >= 0 && term < state.terms + more, "h has no such term");
        const Stepping stepping;
        return step(state, term, rest...);
    };
}

void channel_moments(const HeldState& state, Out<float> powers, Out<Complex> turns) {
    float* const each = shaped(powers, "powers", {state.plan.layer_count(), state.antennas});
    Complex* const turn = shaped(turns, "turns", {state.plan.layer_count()});
    const Stepping stepping;
    ofdm::channel_moments(state, each, turn);
}

Equalized symbols_of(const HeldState& state, Out<Complex> values, Out<float> noise_var,
                     Out<Complex> mean, Out<float> variance) {
    const HeldPlan& plan = state.held;
    return {plan.grid(values, "values"), plan.grid(noise_var, "noise_var"), plan.grid(mean, "mean"),
            plan.grid(variance, "variance")};
}

void propagate(const HeldState& state, Entries prior_mean, Values prior_var, Entries ici,
               Index iterations, Out<Complex> values, Out<float> noise_var, Out<Complex> mean,
               Out<float> variance) {
    const HeldPlan& plan = state.held;
    const ofdm::SoftSymbols priors{plan.grid(prior_mean, "prior_mean"),
                                   plan.grid(prior_var, "prior_var")};
    const Complex* leakage = plan.grid(ici, "ici");
    const Equalized out = symbols_of(state, values, noise_var, mean, variance);
    const Stepping stepping;
    ofdm::propagate(state, priors, leakage, iterations, out);
}

void assess(const HeldState& state, Out<Complex> values, Out<float> noise_var, Out<Complex> mean,
            Out<float> variance, Out<float> figures) {
    const Equalized symbols = symbols_of(state, values, noise_var, mean, variance);
    float* const out = shaped(figures, "figures", {3, state.plan.layer_count()});
    const Stepping stepping;
    ofdm::assess(state, symbols, out);
}

// A step whose arguments are all grids [K, M, F].
template <class... Value> auto on_grids(void (*step)(State&, const Value*...)) {
    return [step](HeldState& state, const In<Value>&... grids) {
        const std::tuple checked{state.held.grid(grids, "each array")...};
        const Stepping stepping;
        std::apply([&](const auto*... values) { step(state, values...); }, checked);
    };
}

template <auto step> auto on_state(HeldState& state) {
    const Stepping stepping;
    return step(state);
}

template <class Value>
ofdm::Data data_of(const HeldState& state, const std::vector<Index>& layers, Entries values,
                   Values noise_var, Values noise_scale, const Contiguous<Value>& llr) {
    const ofdm::Plan& plan = state.plan;
    const Index count = extent(llr, 0);
    const Index width = extent(llr, 2);
    shaped(llr, "llr", {count, std::ssize(layers), width});
    for (const Index l : layers) {
        require(l >= 0 && l < plan.layer_count(), "the plan has no such layer");
        const auto on_symbol = [&](Index m) { return static_cast<Index>(plan.data_counts[l][m]); };
        require(count == ofdm::sum_over(plan.symbols, on_symbol) &&
                    width >= 2 * plan.layers[l].depth,
                "llr must have room for each bit of the layers' data");
    }
    return {plan,
            layers,
            state.held.grid(values, "values"),
            state.held.grid(noise_var, "noise_var"),
            shaped(noise_scale, "noise_scale", {plan.layer_count()}),
            width};
}

void demap(const HeldState& state, const std::vector<Index>& layers, Entries values,
           Values noise_var, Values noise_scale, float tail, Out<float> llr) {
    const ofdm::Data data = data_of(state, layers, values, noise_var, noise_scale, llr);
    const Stepping stepping;
    ofdm::demap(data, tail, llr.data());
}

void denoise(const HeldState& state, const std::vector<Index>& layers, Entries values,
             Values noise_var, Values noise_scale, Values llr, std::optional<float> pooling,
             Out<Complex> mean, Out<float> variance, Out<Complex> prior_mean,
             Out<float> prior_var) {
    const HeldPlan& plan = state.held;
    const ofdm::Data data = data_of(state, layers, values, noise_var, noise_scale, llr);
    const ofdm::Beliefs out{plan.grid(mean, "mean"), plan.grid(variance, "variance"),
                            plan.grid(prior_mean, "prior_mean"), plan.grid(prior_var, "prior_var")};
    const Stepping stepping;
    ofdm::denoise(data, llr.data(), pooling, out);
}

} // namespace

std::function<void(State&)> observer(const ofdm::Plan& plan, Index antennas, int bits,
                                     AnySamples samples, Wholes advances, Index advance,
                                     const In<double>& tables) {
    const bool are_codes = bits > 0;
    require(samples.dtype() == (are_codes ? nb::dtype<std::uint8_t>() : nb::dtype<float>()),
            "the samples must be uint8 codes, or float32 at full resolution");
    require(extent(samples, 0) == antennas && extent(samples, 2) == 2 && samples.stride(1) == 2 &&
                samples.stride(2) == 1 &&
                reinterpret_cast<std::uintptr_t>(samples.data()) % samples.itemsize() == 0,
            "the samples must be [N, S, 2], with each antenna's contiguous and aligned");
    const std::int64_t* early = shaped(advances, "advances", {plan.symbols});
    for (Index m = 0; m < plan.symbols; ++m) {
        const Index opening = plan.starts[m] - early[m];
        require(opening >= 0 && opening + plan.size() <= extent(samples, 1),
                "each window must lie within the samples");
    }
    const Index size = extent(tables, 1);
    require(size >= 2, "the tables must have two entries or more");
    const double* table = shaped(tables, "tables", {4, size});
    const auto row = [&](Index i) {
        return std::span(table + i * size, static_cast<std::size_t>(size));
    };
    const ofdm::Samples given{static_cast<const std::uint8_t*>(samples.data()),
                              samples.stride(0) * static_cast<Index>(samples.itemsize())};
    const ofdm::AdcTables adc{row(0), row(1), row(2), row(3)};
    return [=](State& state) { ofdm::observe(state, given, early, advance, adc); };
}

void bind_ofdm(nb::module_& module) {
    using nb::arg;
    nb::class_<HeldState> state(module, "GridState");
    bind_views(state);
    state
        .def("__init__", make_state, arg("plan"), arg("antennas"), arg("bits"), arg("tuning"),
             arg("threads"), nb::keep_alive<1, 2>())
        .def_prop_ro("terms", [](const HeldState& own) { return own.terms; })
        .def("observe", observe, exact("samples"), arg("advances"), arg("advance"), arg("tables"))
        .def("observe_grid", observe_grid, arg("values"), arg("first_bin"), arg("widths").none(),
             arg("advance"))
        .def("synchronize", on_state<ofdm::synchronize>)
        .def("fit_pilots", fit_pilots, arg("heeded"), arg("weights"), arg("solvers"),
             arg("tolerance"))
        .def("add_interference", add_interference, arg("first"), arg("stop"), arg("factors"))
        .def("judge_pilots", on_state<ofdm::judge_pilots>)
        .def("aim_at_pilot_fit", on_term(ofdm::aim_at_pilot_fit), arg("term"), arg("is_first"))
        .def("take_step", on_term(ofdm::take_step), arg("term"))
        .def("finish_first_channel", finish_first_channel, arg("to_terms"))
        .def("match", on_state<ofdm::match>)
        .def("propagate", propagate, arg("prior_mean"), arg("prior_var"), arg("ici").none(),
             arg("iterations"), exact("values"), exact("noise_var"), exact("mean"),
             exact("variance"))
        .def("assess", assess, arg("values"), arg("noise_var"), arg("mean"), arg("variance"),
             exact("figures"))
        .def("acquire_phases", on_grids(ofdm::acquire_phases), arg("values"), arg("noise_var"))
        .def("follow_phases", on_grids(ofdm::follow_phases), arg("values"), arg("noise_var"),
             arg("mean"))
        .def("set_sent", on_grids(ofdm::set_sent), arg("mean"))
        .def("onsager_terms", on_grids(ofdm::onsager_terms), arg("noise_var"), arg("variance"))
        .def("find_gradient", on_term(ofdm::find_gradient, 1), arg("term"))
        .def("find_residual",
             [](HeldState& own) { return as_pairs(on_state<ofdm::find_residual>(own)); })
        .def("dequantize", on_state<ofdm::dequantize>)
        .def("channel_moments", channel_moments, exact("powers"), exact("turns"))
        .def("demap", demap, arg("layers"), arg("values"), arg("noise_var"), arg("noise_scale"),
             arg("tail"), exact("llr"))
        .def("denoise", denoise, arg("layers"), arg("values"), arg("noise_var"), arg("noise_scale"),
             arg("llr"), arg("pooling").none(), exact("mean"), exact("variance"),
             exact("prior_mean"), exact("prior_var"));
}

} // namespace fewbit
