// Each symbol's Gram matrix is a weighted sum of a few that the whole frame shares.
#include "ofdm/steps.hpp"

namespace fewbit {
namespace {

// `shared` is a vector of subcarriers of the job's grams. The symbol's phasors go into its matrix.
void set_gram(const GridEqualizer& job, const Buffer<Pair>& shared, Index symbol,
              Propagation& propagation) {
    const Index users = job.users;
    for (Index k = 0; k < users; ++k) {
        const Pair own = Pair::of(job.phasors[k * job.symbols + symbol]).conjugate();
        for (Index j = 0; j <= k; ++j) {
            Pair sum{};
            for (Index term = 0; term < job.terms; ++term) {
                sum = sum + shared[(term * users + k) * users + j] *
                                splat(job.gram_weights[term * job.symbols + symbol]);
            }
            propagation.gram(k, j) = sum * (own * Pair::of(job.phasors[j * job.symbols + symbol]));
        }
    }
}

} // namespace

void GridEqualizer::run() const {
    Propagation propagation(users, damping);
    Buffer<Pair> shared(terms * users * users);
    for (Index lane = first; lane < stop; lane += LANES) {
        const Index count = stop - lane;
        for (Index i = 0; i < shared.size(); ++i) {
            shared[i] = Pair::read(grams + i * subcarriers + lane, count);
        }
        for (Index symbol = 0; symbol < symbols; ++symbol) {
            const auto place = [&](Index k) { return (k * symbols + symbol) * subcarriers + lane; };
            set_gram(*this, shared, symbol, propagation);
            for (Index k = 0; k < users; ++k) {
                Propagation::User& user = propagation.user(k);
                user.matched = Pair::read(matched + place(k), count) *
                               Pair::of(phasors[k * symbols + symbol]).conjugate();
                user.phasor = Pair{splat(1), Lanes{}};
                user.prior_mean = Pair::read(prior_mean + place(k), count);
                user.prior_var = load_first(prior_var + place(k), count);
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
