// Each lane is a symbol time.
#include "core/propagation.hpp"
#include "flat/steps.hpp"

namespace fewbit {

void Equalizer::run() const {
    using twin::equalize::DAMPING;
    Propagation propagation(users, DAMPING);
    for (Index block = 0; block < blocks; ++block) {
        for (Index i = 0; i < users * users; ++i) {
            propagation.gram(i / users, i % users) = Pair::of(gram[block * users * users + i]);
        }
        for (Index time = 0; time < times; time += LANES) {
            const Index count = times - time;
            const auto place = [&](Index k) { return (block * users + k) * times + time; };
            for (Index k = 0; k < users; ++k) {
                Propagation::User& user = propagation.user(k);
                user.matched = Pair::read(matched + place(k), count);
                user.phasor = Pair::read(phasors + place(k), count);
                user.prior_var = splat(1);
                user.depth = depth;
                user.noise_scale = 1;
            }
            propagation.run(iterations);
            for (Index k = 0; k < users; ++k) {
                propagation.user(k).write(out, place(k), count);
            }
        }
    }
}

} // namespace fewbit
