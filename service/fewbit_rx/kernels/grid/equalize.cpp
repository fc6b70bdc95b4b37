// Each symbol's Gram matrix is a mix of a few that the whole frame shares.
#include "grid/steps.hpp"
#include "loop/propagation.hpp"

namespace fewbit {

void GridEqualizer::run() const {
    Propagation propagation(users, damping);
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
            for (Index k = 0; k < users; ++k) {
                for (Index j = 0; j <= k; ++j) {
                    Pair sum{};
                    for (Index term = 0; term < terms; ++term) {
                        sum = sum + shared[(term * users + k) * users + j] *
                                        splat(mix[term * symbols + symbol]);
                    }
                    propagation.gram(k, j) = sum;
                }
                Propagation::User& user = propagation.user(k);
                user.matched = Pair::read(matched + place(k), count);
                user.turn = Pair::of(turns[k * symbols + symbol]);
                user.depth = depths[k];
                user.noise_scale = noise_scale[k];
            }
            propagation.run(iterations);
            for (Index k = 0; k < users; ++k) {
                const Propagation::User& user = propagation.user(k);
                user.value.write(values + place(k), count);
                user.mean.write(mean + place(k), count);
                store_first(noise_var + place(k), count, user.noise_var);
                store_first(variance + place(k), count, user.variance);
            }
        }
    }
}

} // namespace fewbit
