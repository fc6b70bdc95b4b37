// The steps of channel coding as Python functions. kernels/interface.py gives their shapes.
#include "binding/coding.hpp"

namespace fewbit {

Graph graph_of(Edges edges, Index lifting, Index information_columns, Index width) {
    const Index count = extent(edges, 0);
    const auto* first = reinterpret_cast<const Edge*>(shaped(edges, "edges", {count, 3}));
    require(lifting >= 1 && width % lifting == 0, "a word must have whole columns");
    const Index columns = width / lifting;
    require(information_columns >= 1 && information_columns < columns, "a word must have parity");
    Index degree = 0;
    Edge last{-1, 0, 0};
    for (Index i = 0; i < count; ++i) {
        const Edge& edge = first[i];
        const bool goes_on = i > 0 && edge.row == last.row && edge.column > last.column;
        degree = goes_on ? degree + 1 : 1;
        require((goes_on || edge.row == last.row + 1) && degree <= MOST_DEGREE,
                "the edges must be sorted, with 1 to 19 in each row");
        require(edge.column >= 0 && edge.column < columns && edge.shift >= 0 &&
                    edge.shift < lifting,
                "an edge must lie within the word");
        last = edge;
    }
    require(last.row + 1 >= CORE_ROWS, "the graph must have the core's four rows");
    return {lifting, information_columns, columns, count, first};
}

Matching matching_of(Places places, Bounds bounds, Index count, Index width, Index sent) {
    const auto [first, stop, filler_first, filler_stop, start, order] = places;
    require(0 <= first && first <= start && start < stop && stop <= width && order >= 1 &&
                first < filler_first && filler_first <= filler_stop,
            "the circular buffer must lie within the word, and begin before its filler");
    const std::int64_t* ends = shaped(bounds, "bounds", {count, 2});
    for (Index i = 0; i < count; ++i) {
        const Index length = ends[2 * i + 1] - ends[2 * i];
        require(ends[2 * i] >= 0 && ends[2 * i] <= ends[2 * i + 1] && ends[2 * i + 1] <= sent &&
                    length % order == 0,
                "each block must have whole symbols among those sent");
    }
    return {first, stop, filler_first, filler_stop, start, order};
}

void check_polynomial(std::uint32_t polynomial) {
    require(polynomial > 1 && polynomial >> 25 == 0, "the polynomial's degree must be 1 to 24");
}

namespace {

void encode(Edges edges, Index lifting, Index information_columns, Out<Soft> words) {
    const Index count = extent(words, 0);
    const Index width = extent(words, 1);
    const Graph graph = graph_of(edges, lifting, information_columns, width);
    Soft* first = shaped(words, "words", {count, width});
    const Stepping stepping;
    for (Index i = 0; i < count; ++i) {
        encode_ldpc(graph, first + i * width);
    }
}

void decode(Edges edges, Index lifting, Index information_columns, Out<Soft> words,
            Index iterations, Out<bool> converged) {
    const Index count = extent(words, 0);
    const Index width = extent(words, 1);
    const Graph graph = graph_of(edges, lifting, information_columns, width);
    Soft* first = shaped(words, "words", {count, width});
    bool* flags = shaped(converged, "converged", {count});
    const Stepping stepping;
    const LdpcDecoder decode_word = ldpc_decoder(graph);
    for (Index i = 0; i < count; ++i) {
        flags[i] = decode_word(first + i * width, iterations);
    }
}

// Calls `use(matching, word, first of the sent, count)` for each code block.
template <class Use>
void for_each_block(Places places, Bounds bounds, Index count, Index width, Index sent,
                    const Use& use) {
    const Matching matching = matching_of(places, bounds, count, width, sent);
    const std::int64_t* ends = bounds.data();
    const Stepping stepping;
    for (Index i = 0; i < count; ++i) {
        use(matching, i * width, ends[2 * i], ends[2 * i + 1] - ends[2 * i]);
    }
}

void recover(Places places, Bounds bounds, Values llr, Out<Soft> words) {
    const Index count = extent(words, 0);
    const Index width = extent(words, 1);
    const float* from = shaped(llr, "llr", {extent(llr, 0)});
    Soft* to = shaped(words, "words", {count, width});
    for_each_block(places, bounds, count, width, extent(llr, 0),
                   [&](const Matching& matching, Index word, Index first, Index length) {
                       matching.recover(from + first, length, to + word);
                   });
}

void select_bits(Places places, Bounds bounds, const In<Soft>& words, Out<Soft> sent) {
    const Index count = extent(words, 0);
    const Index width = extent(words, 1);
    const Soft* from = shaped(words, "words", {count, width});
    Soft* to = shaped(sent, "sent", {extent(sent, 0)});
    for_each_block(places, bounds, count, width, extent(sent, 0),
                   [&](const Matching& matching, Index word, Index first, Index length) {
                       matching.select(from + word, length, to + first);
                   });
}

Blocks blocks_of(const Code& code, Out<Soft> words, Out<bool> passed, Values llr) {
    const auto& [graph, places, bounds] = code;
    const Index count = extent(words, 0);
    const Index width = extent(words, 1);
    shaped(llr, "llr", {extent(llr, 0)});
    const Blocks found{graph_of(std::get<0>(graph), std::get<1>(graph), std::get<2>(graph), width),
                       matching_of(places, bounds, count, width, extent(llr, 0)),
                       count,
                       bounds.data(),
                       shaped(words, "words", {count, width}),
                       shaped(passed, "passed", {count})};
    require(found.matching.filler_first % 8 == 0 && found.matching.filler_stop <= width,
            "a code block must be whole bytes, and its filler must lie within the word");
    return found;
}

void decode_blocks(const Code& code, Values llr, const In<Soft>& history, Index iterations,
                   std::uint32_t polynomial, Out<Soft> words, Out<bool> passed,
                   Out<std::uint8_t> bytes) {
    const Blocks blocks = blocks_of(code, words, passed, llr);
    const Index earlier = history.is_valid() ? extent(history, 1) : 0;
    require(earlier <= extent(words, 1), "the history must be no wider than the words");
    if (polynomial != 0) {
        check_polynomial(polynomial);
    }
    const Soft* start = shaped(history, "history", {blocks.count, earlier});
    std::uint8_t* out = shaped(bytes, "bytes", {blocks.count, blocks.matching.filler_first / 8});
    const Stepping stepping;
    blocks.decode(llr.data(), start, earlier, iterations, polynomial, out);
}

void extrinsic_bits(const Code& code, Values llr, float trust, Out<Soft> words, Out<bool> passed,
                    Out<float> out) {
    const Blocks blocks = blocks_of(code, words, passed, llr);
    float* to = shaped(out, "out", {extent(llr, 0)});
    const Stepping stepping;
    blocks.extrinsic(llr.data(), trust, to);
}

std::uint32_t remainder(const In<std::uint8_t>& bytes, std::uint32_t polynomial) {
    check_polynomial(polynomial);
    return crc_remainder(shaped(bytes, "bytes", {extent(bytes, 0)}), extent(bytes, 0), polynomial);
}

void gold(std::uint32_t seed, Out<std::uint8_t> bits) {
    gold_sequence(seed, extent(bits, 0), shaped(bits, "bits", {extent(bits, 0)}));
}

} // namespace

void bind_coding(nb::module_& module) {
    module.def("encode_ldpc", encode, nb::arg("edges"), nb::arg("lifting"),
               nb::arg("information_columns"), exact("words"));
    module.def("decode_ldpc", decode, nb::arg("edges"), nb::arg("lifting"),
               nb::arg("information_columns"), exact("words"), nb::arg("iterations"),
               exact("converged"));
    module.def("recover_bits", recover, nb::arg("places"), nb::arg("bounds"), nb::arg("llr"),
               exact("words"));
    module.def("select_bits", select_bits, nb::arg("places"), nb::arg("bounds"), nb::arg("words"),
               exact("sent"));
    module.def("decode_blocks", decode_blocks, nb::arg("code"), nb::arg("llr"),
               nb::arg("history").none(), nb::arg("iterations"), nb::arg("polynomial"),
               exact("words"), exact("passed"), exact("bytes"));
    module.def("extrinsic_bits", extrinsic_bits, nb::arg("code"), nb::arg("llr"), nb::arg("trust"),
               exact("words"), exact("passed"), exact("out"));
    module.def("crc_remainder", remainder, nb::arg("bytes"), nb::arg("polynomial"));
    module.def("gold_sequence", gold, nb::arg("seed"), exact("bits"));
}

} // namespace fewbit
