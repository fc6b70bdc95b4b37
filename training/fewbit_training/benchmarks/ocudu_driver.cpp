// OCUDU's PUSCH processor behind a pipe, for `fewbit-rx bench`. ocudu.py builds and calls it.
//
// Arguments: the carrier's PRBs, the antennas, the LDPC iterations, and two flags for the MMSE
// equalizer and for interpolation over time. The input is slot after slot: a `Slot`, its `Grant`s
// and the grid, complex64 [antennas, 14, subcarriers]. Each gets a line with the seconds that the
// processor took, and with each block in hex, or "-" where its CRC failed.
#include <chrono>
#include <cstdio>
#include <numeric>

#include "ocudu/phy/support/resource_grid.h"
#include "ocudu/phy/support/resource_grid_writer.h"
#include "ocudu/phy/support/support_factories.h"
#include "ocudu/phy/upper/channel_processors/pusch/factories.h"
#include "ocudu/phy/upper/channel_processors/pusch/pusch_processor_result_notifier.h"
#include "ocudu/phy/upper/rx_buffer_pool.h"
#include "ocudu/phy/upper/unique_rx_buffer.h"
#include "ocudu/ran/sch/sch_constants.h"
#include "ocudu/ran/sch/sch_segmentation.h"
#include "ocudu/support/executors/inline_task_executor.h"

using namespace ocudu;

namespace {

constexpr unsigned SYMBOLS = 14, PRB = 12, MOST_LAYERS = 4, NUMEROLOGY = 1; // 30 kHz
constexpr unsigned MOST_GRANTS = 16, MOST_CODE_BLOCKS = 512;                // of one slot

struct Slot {
    std::uint32_t number, cell_id, grants;
};

struct Grant {
    std::uint32_t rnti, first_prb, prbs, layers, order, rate, tb_size, base_graph, rv, dmrs_mask;
};

struct Verdict : pusch_processor_result_notifier {
    void on_uci(const pusch_processor_result_control& /*unused*/) override {}
    void on_sch(const pusch_processor_result_data& result) override {
        crc_ok = result.data.tb_crc_ok;
    }

    bool crc_ok = false;
};

template <class Value> bool receive(Value* values, std::size_t count = 1) {
    return std::fread(values, sizeof(Value), count, stdin) == count;
}

// What the arguments leave open is as in OCUDU's base station.
std::unique_ptr<pusch_processor> make_processor(unsigned prbs, unsigned antennas,
                                                unsigned iterations, bool mmse, bool interpolates) {
    using Time = port_channel_estimator_td_interpolation_strategy;
    using Equalizer = channel_equalizer_algorithm_type;
    static inline_task_executor this_thread;
    const auto gold = create_pseudo_random_generator_sw_factory();
    const auto dft = create_dft_processor_factory_fftw_slow(/*avoid_wisdom=*/true);
    const auto crc = create_crc_calculator_factory_sw("auto");

    pusch_decoder_factory_sw_configuration decoder{};
    decoder.crc_factory = crc;
    decoder.decoder_factory = create_ldpc_decoder_factory_sw("auto", {false, false});
    decoder.dematcher_factory = create_ldpc_rate_dematcher_factory_sw("auto");
    decoder.segmenter_factory = create_ldpc_segmenter_rx_factory_sw();
    decoder.nof_prb = prbs;
    decoder.nof_layers = MOST_LAYERS;

    pusch_processor_factory_sw_configuration chain{};
    chain.estimator_factory = create_dmrs_pusch_estimator_factory_sw(
        gold, create_low_papr_sequence_generator_sw_factory(),
        create_port_channel_estimator_factory_sw(create_time_alignment_estimator_dft_factory(dft)),
        this_thread, antennas, port_channel_estimator_fd_smoothing_strategy::filter,
        interpolates ? Time::interpolate : Time::average, /*compensate_cfo=*/true);
    chain.demodulator_factory = create_pusch_demodulator_factory_sw(
        create_channel_equalizer_generic_factory(mmse ? Equalizer::mmse : Equalizer::zf),
        create_dft_transform_precoder_factory(dft, prbs), create_demodulation_mapper_factory(),
        nullptr, gold, prbs, /*enable_post_eq_sinr=*/true);
    chain.demux_factory = create_ulsch_demultiplex_factory_sw();
    chain.decoder_factory = create_pusch_decoder_factory_sw(decoder);
    chain.uci_dec_factory = create_uci_decoder_factory_generic(
        create_short_block_detector_factory_sw(), create_polar_factory_sw(), crc);
    chain.ch_estimate_dimensions = {prbs, SYMBOLS, antennas, MOST_LAYERS};
    chain.dec_nof_iterations = iterations;
    chain.max_nof_concurrent_threads = 1;
    chain.csi_sinr_calc_method = channel_state_information::sinr_type::post_equalization;
    return create_pusch_processor_factory_sw(chain)->create();
}

// A grant on all symbols, with a DMRS of type 1. Redundancy version 0 starts a new block.
pusch_processor::pdu_t pdu_of(const Slot& slot, const Grant& grant, unsigned prbs,
                              unsigned antennas) {
    pusch_processor::pdu_t pdu{};
    pdu.slot = slot_point(NUMEROLOGY, slot.number);
    pdu.rnti = to_rnti(grant.rnti);
    pdu.bwp_size_rb = prbs;
    pdu.cp = cyclic_prefix::NORMAL;
    pdu.mcs_descr = {static_cast<modulation_scheme>(grant.order), static_cast<float>(grant.rate)};
    pdu.codeword = {grant.rv, static_cast<ldpc_base_graph_type>(grant.base_graph), grant.rv == 0};
    pdu.n_id = slot.cell_id;
    pdu.nof_tx_layers = grant.layers;
    pdu.rx_ports.resize(antennas);
    std::iota(pdu.rx_ports.begin(), pdu.rx_ports.end(), 0);
    pdu.dmrs_symbol_mask.resize(SYMBOLS);
    pdu.dmrs_symbol_mask.from_uint64(grant.dmrs_mask);
    pdu.dmrs = pusch_processor::dmrs_configuration{dmrs_config_type::type1, slot.cell_id, false, 2};
    pdu.freq_alloc = rb_allocation::make_type1(grant.first_prb, grant.prbs);
    pdu.nof_symbols = SYMBOLS;
    pdu.tbs_lbrm = tbs_lbrm_default;
    return pdu;
}

} // namespace

int main(int /*count*/, char** arguments) {
    const auto number = [&](int place) -> unsigned { return std::stoi(arguments[place]); };
    const unsigned prbs = number(1), antennas = number(2);
    const auto processor = make_processor(prbs, antennas, number(3), number(4), number(5));
    const auto grid = create_resource_grid_factory()->create(antennas, SYMBOLS, PRB * prbs);
    const auto buffers = create_rx_buffer_pool(
        {ldpc::MAX_CODEBLOCK_SIZE, MOST_GRANTS, MOST_CODE_BLOCKS, /*never expire*/ 1000, false});
    std::vector<cf_t> row(PRB * prbs);

    for (Slot slot; receive(&slot); std::fflush(stdout)) {
        std::vector<Grant> grants(slot.grants);
        receive(grants.data(), grants.size());
        for (unsigned i = 0; i < antennas * SYMBOLS && receive(row.data(), row.size()); ++i) {
            grid->get_writer().put(i / SYMBOLS, i % SYMBOLS, 0, row);
        }
        std::chrono::duration<double> taken{};
        std::string blocks;
        for (unsigned place = 0; place < grants.size(); ++place) {
            const auto pdu = pdu_of(slot, grants[place], prbs, antennas);
            const units::bits size(grants[place].tb_size);
            // A grant's place in its slot stands for its HARQ process.
            auto buffer = buffers->get_pool().reserve(
                pdu.slot, trx_buffer_identifier(to_rnti(1), place),
                compute_nof_codeblocks(size, pdu.codeword->ldpc_base_graph),
                pdu.codeword->new_data);
            std::vector<std::uint8_t> block(size.value() / 8);
            Verdict verdict;
            const auto start = std::chrono::steady_clock::now();
            processor->process(block, std::move(buffer), verdict, grid->get_reader(), pdu);
            taken += std::chrono::steady_clock::now() - start;
            blocks += verdict.crc_ok ? fmt::format(" {:02x}", fmt::join(block, "")) : " -";
        }
        std::printf("%.9f%s\n", taken.count(), blocks.c_str());
    }
    buffers->stop();
}
