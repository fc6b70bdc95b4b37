// Each symbol's Gram matrix is a mix of a few that the whole frame shares.
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

// `shared` is a vector of subcarriers of the job's grams.
void mix_gram(const GridEqualizer& job, const Buffer<Pair>& shared, Index symbol,
              Propagation& propagation) {
    const Index users = job.users;
    for (Index k = 0; k < users; ++k) {
        for (Index j = 0; j <= k; ++j) {
            Pair sum{};
            for (Index term = 0; term < job.terms; ++term) {
                sum = sum + shared[(term * users + k) * users + j] *
                                splat(job.mix[term * job.symbols + symbol]);
            }
            propagation.gram(k, j) = sum;
        }
    }
}

} // namespace

void GridEqualizer::run() const {
    Propagation propagation(users, damping);
    Propagation::User unknown{};
    unknown.noise_var = unknown.variance = splat(1);
    Buffer<Pair> shared(terms * users * users);
    for (Index first = 0; first < subcarriers; first += LANES) {
        const Index count = subcarriers - first;
        for (Index i = 0; i < shared.size(); ++i) {
            shared[i] = Pair::read(grams + i * subcarriers + first, count);
        }
        for (Index symbol = 0; symbol < symbols; ++symbol) {
            const auto place = [&](Index k) {
                return (k * symbols + symbol) * subcarriers + first;
            };
            if (!wanted[symbol]) {
                for (Index k = 0; k < users; ++k) {
                    unknown.write(out, place(k), count);
                }
                continue;
            }
            mix_gram(*this, shared, symbol, propagation);
            for (Index k = 0; k < users; ++k) {
                Propagation::User& user = propagation.user(k);
                user.matched = Pair::read(matched + place(k), count);
                user.turn = Pair::of(turns[k * symbols + symbol]);
                user.depth = depths[k];
                user.noise_scale = noise_scale[k];
            }
            propagation.run(iterations);
            for (Index k = 0; k < users; ++k) {
                propagation.user(k).write(out, place(k), count);
            }
        }
    }
}

} // namespace fewbit
