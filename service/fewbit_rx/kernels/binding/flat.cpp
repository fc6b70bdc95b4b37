// The flat-fading networks as Python classes. kernels/interface.py gives their types and shapes.
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#include "binding/arrays.hpp"
#include "flat/adc_model.hpp"
#include "flat/full_ep.hpp"
#include "flat/networks.hpp"

namespace fewbit {
namespace {

Channels channels(Entries h) {
    Channels result{nullptr, extent(h, 0), extent(h, 1), extent(h, 2)};
    result.values = shaped(h, "h", {result.blocks, result.antennas, result.users});
    require(result.antennas >= 1, "h must have an antenna");
    check_users(result.users);
    return result;
}

Pilot pilot_for(Entries pilot, const Codes& codes) {
    const Index users = extent(pilot, 0);
    check_users(users);
    return {shaped(pilot, "the pilot", {users, codes.times}), users, codes.times};
}

std::vector<Noise> noise_of(Index blocks, Values noise_var, Values step, Values h_error_var) {
    const float* variances = shaped(noise_var, "noise_var", {blocks});
    const float* steps = shaped(step, "step", {blocks});
    const float* errors = shaped(h_error_var, "h_error_var", {blocks});
    std::vector<Noise> noise(static_cast<std::size_t>(blocks));
    for (Index block = 0; block < blocks; ++block) {
        noise[block] = {variances[block], steps[block], errors[block]};
    }
    return noise;
}

void check_codes(const Codes& codes, Index blocks, Index antennas, int bits) {
    require(codes.blocks == blocks && codes.antennas == antennas,
            "the codes must have the blocks and antennas of h");
    require(codes.bits == bits, "the codes must have the network's bits");
}

void check_depth(Index depth) { require(depth >= 1 && depth <= MAX_DEPTH, "depth must be 1 to 3"); }

void check_sizes(const Perceptron& perceptron, Index ratios, Index factors) {
    require(perceptron.first.inputs() == ratios && perceptron.last.outputs() == factors,
            "a perceptron does not fit its network");
}

void make_perceptron(Perceptron* self, const std::vector<In<float>>& arrays) {
    require(arrays.size() == 6, "a perceptron has three layers, each a weight and a bias");
    const Index ratios = extent(arrays[0], 1);
    const Index hidden = extent(arrays[0], 0);
    require(ratios >= 1 && ratios <= MAX_RATIOS && hidden >= 1 && hidden <= MAX_HIDDEN,
            "a perceptron has 1 to 16 inputs, and 1 to 32 hidden units");
    const auto layer = [&](std::size_t index, Index inputs, Index outputs) {
        return Dense(shaped(arrays[2 * index], "a weight", {outputs, inputs}),
                     shaped(arrays[2 * index + 1], "a bias", {outputs}), inputs, outputs,
                     Perceptron::SCALES[index]);
    };
    new (self) Perceptron{layer(0, ratios, hidden), layer(1, hidden, hidden),
                          layer(2, hidden, extent(arrays[4], 0))};
}

void make_table(SnrTable* self, Values logs, float lowest_db, float highest_db) {
    const Index rows = extent(logs, 0);
    const Index columns = extent(logs, 1);
    require(rows >= 2 && columns >= 2, "a table needs two rows and two columns");
    Floats copy(rows * columns);
    std::copy_n(shaped(logs, "the table", {rows, columns}), copy.size(), copy.data());
    new (self) SnrTable{std::move(copy), rows, columns, lowest_db, highest_db};
}

void make_p_detnet(PDetNet* self, int bits, Index depth, const std::vector<Index>& stage_of,
                   const std::vector<bool>& fresh, const std::vector<float>& annealing,
                   const std::vector<float>& stiffness, const Perceptron& regularizer,
                   const Perceptron& per_user, const Perceptron& per_block) {
    const Index count = std::ssize(stage_of);
    const Index stages = std::ssize(stiffness);
    check_depth(depth);
    require(count >= 1 && std::ssize(fresh) == count && std::ssize(annealing) == count && fresh[0],
            "each layer needs its settings, and the first must be fresh");
    const bool any_adc = regularizer.first.inputs() > PDetNet::RATIOS;
    const Index ratios = PDetNet::RATIOS + (any_adc ? AdcModel::ANY_ADC_RATIOS : 0);
    check_sizes(regularizer, ratios, stages + 1);
    const Index factors = PDetNet::USER_FACTORS + (any_adc ? PDetNet::CLIPPING_FACTORS : 0);
    check_sizes(per_user, ratios + stages, factors * count + 2);
    check_sizes(per_block, ratios + stages, count);
    require(!any_adc || std::ranges::count(fresh, true) == count,
            "every layer of the network for any ADC must be fresh");
    std::vector<PDetNet::Layer> layers;
    for (Index i = 0; i < count; ++i) {
        require(stage_of[i] >= 0 && stage_of[i] < stages, "a layer's stage does not exist");
        layers.push_back({stage_of[i], fresh[i], annealing[i]});
    }
    new (self) PDetNet{bits,        depth,    std::move(layers), stiffness,
                       regularizer, per_user, per_block,         any_adc};
}

void make_fbm_detnet(FbmDetNet* self, int bits, Index depth, const SnrTable& table) {
    check_depth(depth);
    require(table.columns % 2 == 1, "the table needs β, and a step and a ramp for each layer");
    new (self) FbmDetNet{bits, depth, table};
}

void make_refiner(Refiner* self, const std::vector<float>& annealing, const Perceptron& per_user,
                  const Perceptron& per_block) {
    const bool any_adc = per_user.first.inputs() > Refiner::RATIOS;
    const Index ratios = Refiner::RATIOS + (any_adc ? AdcModel::ANY_ADC_RATIOS : 0);
    check_sizes(per_user, ratios, 4 * std::ssize(annealing) + 1);
    check_sizes(per_block, ratios, std::ssize(annealing) + 4);
    new (self) Refiner{annealing, per_user, per_block, any_adc};
}

auto prepare_p_detnet(const PDetNet& net, Entries h, Values noise_var, Values step,
                      Values h_error_var, Values thresholds) {
    const Channels channel = channels(h);
    const auto noise = noise_of(channel.blocks, noise_var, step, h_error_var);
    const Thresholds edges = thresholds_for(thresholds, channel.antennas, net.bits);
    require(net.any_adc || edges.values == nullptr, "thresholds need the network for any ADC");
    const Computing computing;
    return net.prepare(channel, noise, edges);
}

auto prepare_fbm_detnet(const FbmDetNet& net, Entries h, Values snr_db, Values step) {
    const Channels channel = channels(h);
    const float* snrs = shaped(snr_db, "snr_db", {channel.blocks});
    const float* steps = shaped(step, "step", {channel.blocks});
    const Computing computing;
    return net.prepare(channel, snrs, steps);
}

void detect(const Detector& detector, const HeldCodes& held, Index first, Index times,
            Values llr_scale, Out<Complex> symbols, Out<std::uint8_t> bits,
            Out<std::uint8_t> packed_bits, Out<float> llr, Out<std::int8_t> llr8, Out<float> x,
            Out<float> x_var, Out<float> llr_rows, Out<float> values, Out<float> value_var,
            Out<float> linear, Out<float> stillness, const In<bool>& revised) {
    const Codes& codes = held.codes;
    const Index blocks = detector.blocks;
    const Index users = detector.users;
    const Index per_symbol = 2 * detector.depth;
    check_codes(codes, blocks, detector.antennas, detector.bits);
    require(times > 0 && times < Index{1} << 40 && first >= 0 && first <= times - codes.times,
            "the codes' times must lie within the outputs'");
    require(first % 4 == 0 && (codes.times % 4 == 0 || first + codes.times == times),
            "a span of times must start and end on a multiple of 4, or end the block");
    const Index row_times = x.is_valid() ? extent(x, 2) : codes.times;
    require(row_times <= codes.times, "x has more times than the codes");
    const Outputs out{
        times,
        first,
        shaped(llr_scale, "llr_scale", {blocks}),
        shaped(symbols, "symbols", {blocks, users, times}),
        shaped(bits, "bits", {blocks, users, times, per_symbol}),
        shaped(packed_bits, "packed_bits", {blocks, users, (times * per_symbol + 7) / 8}),
        shaped(llr, "llr", {blocks, users, times, per_symbol}),
        shaped(llr8, "llr8", {blocks, users, times, per_symbol}),
        row_times,
        shaped(x, "x", {blocks, 2 * users, row_times}),
        shaped(x_var, "x_var", {blocks, 2 * users, row_times}),
        shaped(llr_rows, "llr_rows", {blocks, detector.depth, 2 * users, row_times}),
        shaped(values, "values", {blocks, 2 * users, row_times}),
        shaped(value_var, "value_var", {blocks, users, row_times}),
        shaped(linear, "linear", {blocks, 2 * users, row_times}),
        shaped(stillness, "stillness", {blocks, 1 + users}),
        shaped(revised, "revised", {blocks})};
    const Computing computing;
    detector.detect(codes, out);
}

void estimate(const FbmCeNet& net, const HeldCodes& held, Entries pilot, Values snr_db, Values step,
              Out<Complex> h) {
    const Codes& codes = held.codes;
    const Pilot sent = pilot_for(pilot, codes);
    const float* snrs = shaped(snr_db, "snr_db", {codes.blocks});
    const float* steps = shaped(step, "step", {codes.blocks});
    Complex* result = shaped(h, "h", {codes.blocks, codes.antennas, sent.users});
    const Computing computing;
    net.estimate(codes, sent, snrs, steps, result);
}

void estimate_by_ep(const HeldCodes& held, Entries modes, Entries basis, Values noise_var,
                    Values step, float unit_step, bool learn_noise, Out<Complex> h,
                    Out<float> figures) {
    const Codes& codes = held.codes;
    const Index blocks = codes.blocks;
    const Pilot sent = pilot_for(modes, codes);
    const EpEstimator estimator{sent, shaped(basis, "basis", {sent.users, sent.users}), unit_step,
                                learn_noise};
    const float* variances = shaped(noise_var, "noise_var", {blocks});
    const float* steps = shaped(step, "step", {blocks});
    float* rows = shaped(figures, "figures", {3, blocks});
    const EpEstimator::Result result{shaped(h, "h", {blocks, codes.antennas, sent.users}), rows,
                                     rows + blocks, rows + 2 * blocks};
    const Computing computing;
    estimator.estimate(codes, variances, steps, result);
}

void full_ep(Values matrix, Values q_up, Values q_low, Values noise_var, bool learn_noise,
             Out<float> h, Out<float> figures) {
    const Index blocks = extent(q_up, 0);
    const Index antennas = extent(q_up, 1);
    const Index unknowns = extent(matrix, 0);
    const Index samples = extent(matrix, 1);
    require(antennas >= 1 && samples >= 1, "there must be some samples");
    check_users((unknowns + 1) / 2);
    const FullEp problem{blocks,
                         antennas,
                         unknowns,
                         samples,
                         shaped(matrix, "the matrix", {unknowns, samples}),
                         shaped(q_up, "q_up", {blocks, antennas, samples}),
                         shaped(q_low, "q_low", {blocks, antennas, samples}),
                         learn_noise};
    const float* variances = shaped(noise_var, "noise_var", {blocks});
    float* rows = shaped(figures, "figures", {2, blocks});
    const FullEp::Result result{shaped(h, "h", {blocks, antennas, unknowns}), rows, rows + blocks};
    const Computing computing;
    problem.estimate(variances, result);
}

void refine(const Refiner& net, const HeldCodes& pilot_codes, const HeldCodes& data_codes,
            Entries pilot, Values x, Values x_var, Entries h, Values noise_var, Values step,
            Values h_error_var, Out<Complex> new_h, Out<float> figures, Values thresholds) {
    const Channels channel = channels(h);
    const auto [values, blocks, antennas, users] = channel;
    const Codes& data = data_codes.codes;
    check_codes(data, blocks, antennas, pilot_codes.codes.bits);
    check_codes(pilot_codes.codes, blocks, antennas, data.bits);
    const Refiner::Evidence evidence{pilot_codes.codes,
                                     data,
                                     pilot_for(pilot, pilot_codes.codes),
                                     shaped(x, "x", {blocks, 2 * users, data.times}),
                                     shaped(x_var, "x_var", {blocks, 2 * users, data.times}),
                                     thresholds_for(thresholds, antennas, data.bits)};
    require(net.any_adc || !thresholds.is_valid(), "thresholds need the network for any ADC");
    require(evidence.pilot.users == users, "the pilot must have the users of h");
    const auto noise = noise_of(blocks, noise_var, step, h_error_var);
    Complex* both = shaped(new_h, "new_h", {2, blocks, antennas, users});
    float* rows = shaped(figures, "figures", {2, blocks});
    const Computing computing;
    net.refine(evidence, channel, noise,
               {both, both + blocks * antennas * users, rows, rows + blocks});
}

} // namespace

void bind_flat(nb::module_& module) {
    nb::class_<Perceptron>(module, "Perceptron").def("__init__", make_perceptron);
    nb::class_<SnrTable>(module, "SnrTable").def("__init__", make_table);
    nb::class_<Detector>(module, "Detector")
        .def("detect", detect, nb::arg("codes"), nb::arg("first"), nb::arg("times"),
             optional("llr_scale"), optional("symbols"), optional("bits"), optional("packed_bits"),
             optional("llr"), optional("llr8"), optional("x"), optional("x_var"),
             optional("llr_rows"), optional("values"), optional("value_var"), optional("linear"),
             optional("stillness"), optional("revised"));
    nb::class_<PDetNet>(module, "PDetNet")
        .def("__init__", make_p_detnet)
        .def("prepare", prepare_p_detnet, exact("h"), nb::arg("noise_var"), nb::arg("step"),
             nb::arg("h_error_var"), optional("thresholds"), nb::keep_alive<0, 1>(),
             nb::keep_alive<0, 2>(), nb::keep_alive<0, 6>());
    nb::class_<FbmDetNet>(module, "FbmDetNet")
        .def("__init__", make_fbm_detnet)
        .def("prepare", prepare_fbm_detnet);
    nb::class_<FbmCeNet>(module, "FbmCeNet")
        .def(nb::init<const SnrTable&>())
        .def("estimate", estimate, nb::arg("codes"), nb::arg("pilot"), nb::arg("snr_db"),
             nb::arg("step"), exact("h"));
    nb::class_<Refiner>(module, "Refiner")
        .def("__init__", make_refiner)
        .def("refine", refine, nb::arg("pilot_codes"), nb::arg("data_codes"), nb::arg("pilot"),
             nb::arg("x"), nb::arg("x_var"), nb::arg("h"), nb::arg("noise_var"), nb::arg("step"),
             nb::arg("h_error_var"), exact("new_h"), exact("figures"), optional("thresholds"));
    module.def("full_ep", full_ep, nb::arg("matrix"), nb::arg("q_up"), nb::arg("q_low"),
               nb::arg("noise_var"), nb::arg("learn_noise"), exact("h"), exact("figures"));
    module.def("propagate", estimate_by_ep, nb::arg("codes"), nb::arg("modes"), nb::arg("basis"),
               nb::arg("noise_var"), nb::arg("step"), nb::arg("unit_step"), nb::arg("learn_noise"),
               exact("h"), exact("figures"));
}

} // namespace fewbit
