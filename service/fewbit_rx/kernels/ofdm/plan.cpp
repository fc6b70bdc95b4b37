#include "ofdm/plan.hpp"

#include "ofdm/elements.hpp"

namespace fewbit::ofdm {
namespace {

constexpr Index LONGEST_RUN = 96; // subcarriers: whole vectors, and whole PRBs

void place_bins(Plan& plan) {
    const Index size = plan.size();
    Buffer<char> is_used(size);
    plan.places = Buffer<Index>(size + plan.subcarriers);
    plan.not_centre = Floats(plan.subcarriers);
    for (Index f = 0; f < plan.subcarriers; ++f) {
        const Index bin = (plan.bins[f] + size) % size;
        is_used[bin] = 1;
        plan.places[f] = plan.fft->place(bin);
        plan.not_centre[f] = bin == 0 ? 0 : 1;
        plan.centre = bin == 0 ? f : plan.centre;
    }
    for (Index bin = 0, next = plan.subcarriers; bin < size; ++bin) {
        if (is_used[bin] == 0) {
            plan.places[next++] = plan.fft->place(bin);
        }
    }
}

void count_elements(Plan& plan) {
    plan.data_counts = Table<>(plan.layer_count(), plan.symbols);
    plan.all_data = Floats(plan.layer_count());
    plan.sent_power = Floats(plan.symbols);
    for (Index l = 0; l < plan.layer_count(); ++l) {
        for (Index m = 0; m < plan.symbols; ++m) {
            const auto [data, pilots] = symbol_sums(plan, l, m, [&](Elements at) {
                return std::array{at(plan.data_mask) > 0 ? splat(1) : Lanes{},
                                  at(plan.pilots).power()};
            });
            plan.data_counts[l][m] = data;
            plan.all_data[l] += data;
            plan.sent_power[m] += data + pilots;
        }
    }
}

void cut_runs(Plan& plan) {
    std::vector<Index> edges{0, plan.subcarriers};
    for (const Layer& layer : plan.layers) {
        edges.insert(edges.end(), {layer.span.first, layer.span.stop});
    }
    std::ranges::sort(edges);
    for (std::size_t i = 1; i < edges.size(); ++i) {
        for (Index first = edges[i - 1]; first < edges[i]; first += LONGEST_RUN) {
            Run run{{first, std::min(first + LONGEST_RUN, edges[i])},
                    std::vector<Index>(static_cast<std::size_t>(plan.rows), NONE)};
            for (Index l = 0; l < plan.layer_count(); ++l) {
                const Layer& layer = plan.layers[l];
                if (layer.span.first <= first && first < layer.span.stop) {
                    run.layers[layer.row] = l;
                }
            }
            plan.runs.push_back(std::move(run));
        }
    }
}

} // namespace

std::vector<Span> even_spans(Span whole, Index most) {
    const Index count = round_up(whole.size(), most) / most;
    std::vector<Span> found;
    found.reserve(static_cast<std::size_t>(count));
    for (Index i = 0; i < count; ++i) {
        found.push_back(
            {whole.first + whole.size() * i / count, whole.first + whole.size() * (i + 1) / count});
    }
    return found;
}

void Plan::complete() {
    for (const Layer& layer : layers) {
        users = std::max(users, layer.user + 1);
    }
    for (Piece& piece : pieces) {
        piece.row = layers[piece.layer].row;
    }
    place_bins(*this);
    count_elements(*this);
    cut_runs(*this);
}

} // namespace fewbit::ofdm
