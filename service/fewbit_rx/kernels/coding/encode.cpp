// Each parity column follows from one row, once the first is known.
#include <algorithm>

#include "coding/steps.hpp"

namespace fewbit {
namespace {

// sum[i] ^= column[(i + shift) % lifting]
void add_rotated(const Soft* column, Index shift, Index lifting, Soft* sum) {
    for (Index i = 0; i < lifting - shift; ++i) {
        sum[i] = static_cast<Soft>(sum[i] ^ column[shift + i]);
    }
    for (Index i = 0; i < shift; ++i) {
        sum[lifting - shift + i] = static_cast<Soft>(sum[lifting - shift + i] ^ column[i]);
    }
}

} // namespace

void encode_ldpc(const Graph& graph, Soft* word) {
    const Index lifting = graph.lifting;
    const Index first_parity = graph.information_columns;
    const Edge* const end = graph.edges + graph.edge_count;
    std::fill(word + first_parity * lifting, word + graph.columns * lifting, Soft{0});
    // In the sum of the core's rows all parity cancels, but for one shift of the first column.
    Buffer<Soft> sum(lifting);
    Index lone_shift = 0;
    for (const Edge* edge = graph.edges; edge != end && edge->row < CORE_ROWS; ++edge) {
        if (edge->column < first_parity) {
            add_rotated(word + edge->column * lifting, edge->shift, lifting, sum.data());
        } else if (edge->column == first_parity) {
            lone_shift ^= edge->shift;
        }
    }
    add_rotated(sum.data(), (lifting - lone_shift % lifting) % lifting, lifting,
                word + first_parity * lifting);
    // Every other row ends on a new column with no shift. The core's last has none left to find.
    for (const Edge* first = graph.edges; first != end;) {
        const Edge* const last =
            std::find_if(first, end, [&](const Edge& edge) { return edge.row != first->row; }) - 1;
        for (const Edge* edge = first; edge != last && first->row != CORE_ROWS - 1; ++edge) {
            add_rotated(word + edge->column * lifting, edge->shift, lifting,
                        word + last->column * lifting);
        }
        first = last + 1;
    }
}

} // namespace fewbit
