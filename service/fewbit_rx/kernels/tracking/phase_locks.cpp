#include "tracking/phase_locks.hpp"

#include "core/levels.hpp"

namespace fewbit::tracking {

PhaseLocks::PhaseLocks(Index users)
    : users_(users), walks_(VECTORS, users + 1), predicted_(VECTORS * RUN, users + 1),
      seen_(users) {
    for (Index loop = 0; loop < LOOPS; ++loop) {
        common_wander_[loop / LANES][loop % LANES] =
            squared(DEGREE * twin::phase_locks::COMMON_STEPS[loop % COMMONS]);
        own_wander_[loop / LANES][loop % LANES] =
            squared(DEGREE * twin::phase_locks::OWN_STEPS[loop / COMMONS]);
    }
}

void PhaseLocks::start(float frequency, float deviation, float own_deviation) {
    const Lanes level_var = splat(squared(twin::phase_locks::START_RADIANS));
    for (Index v = 0; v < VECTORS; ++v) {
        const Lanes own_var = splat(squared(TURN * own_deviation));
        std::fill_n(walks_[v], users_, Walk{Lanes{}, Lanes{}, level_var, Lanes{}, own_var});
        walks_[v][users_] = {Lanes{}, splat(TURN * frequency), level_var, Lanes{},
                             splat(squared(TURN * deviation))};
        nats_[v] = Lanes{};
    }
    chosen_ = 0;
}

void PhaseLocks::settle(Index user, float frequency, float deviation) {
    for (Index v = 0; v < VECTORS; ++v) {
        Walk& walk = walks_[v][user];
        Lanes believed = splat(1);
        for (Index lane = 0; lane < LANES && user < users_; ++lane) {
            believed[lane] = real((v * LANES + lane) / COMMONS % 2);
        }
        const auto is_coarser = walk.slope_var > squared(TURN * deviation);
        walk.slope = is_coarser ? believed * (TURN * frequency) : walk.slope;
        walk.cross = is_coarser ? Lanes{} : walk.cross;
        walk.slope_var = is_coarser ? splat(squared(TURN * deviation)) : walk.slope_var;
    }
}

void PhaseLocks::advance(const Symbol* symbols, Index step) {
    for (Index v = 0; v < VECTORS; ++v) {
        Walk* own = walks_[v];
        Walk& common = own[users_];
        Lanes* predicted = predicted_[v * RUN + step];
        Sighting together{common.level, Lanes{}, Lanes{}};
        predicted[users_] = common.level;
        for (Index k = 0; k < users_; ++k) {
            const Symbol& symbol = symbols[k];
            predicted[k] = own[k].level;
            Sighting& seen = seen_[k] = {common.level + own[k].level, Lanes{}, Lanes{}};
            if (!(symbol.efficiency > 0)) {
                continue;
            }
            const Pair value = Pair::of(symbol.value) * phasor_of(symbol.centre - seen.centre);
            const Lanes per_noise = splat(1 / symbol.noise_var);
            Pair mean = Pair::of(symbol.sent);
            Lanes nats = -(value - mean).power() * per_noise;
            if (symbol.depth > 0) {
                nats = nearness(value, per_noise, symbol.depth, mean);
            }
            nats_[v] += nats;
            seen.score = 2 * per_noise * (value * mean.conjugate()).im;
            seen.information = 2 * per_noise * symbol.efficiency * mean.power();
            const Lanes kept = 1 / (1 + seen.information * own[k].level_var);
            together.score += seen.score * kept;
            together.information += seen.information * kept;
        }
        common.observe(together);
        for (Index k = 0; k < users_; ++k) {
            own[k].observe({seen_[k].centre - common.level, seen_[k].score, seen_[k].information});
            own[k].advance({own_wander_[v], Lanes{}});
        }
        common.advance({common_wander_[v], Lanes{}});
    }
}

void PhaseLocks::choose() {
    const auto of = [](const auto& vectors, Index loop) {
        return vectors[loop / LANES][loop % LANES];
    };
    for (Index loop = 0; loop < LOOPS; ++loop) {
        chosen_ = of(nats_, loop) > of(nats_, chosen_) ? loop : chosen_;
    }
    const float best = of(nats_, chosen_);
    Buffer<std::array<float, 3>> states(users_ + 1);
    for (Index k = 0; k <= users_; ++k) {
        states[k] = level_and_frequency(k);
    }
    for (Index v = 0; v < VECTORS; ++v) {
        nats_[v] = at_least(nats_[v] - best, -twin::phase_locks::MEMORY_NATS);
        Lanes apart{};
        for (Index k = 0; k < users_; ++k) {
            apart = greatest(apart, magnitude(walks_[v][k].level + walks_[v][users_].level -
                                              states[k][0] - states[users_][0]));
        }
        const auto has_strayed = apart > twin::phase_locks::STRAY_RADIANS;
        for (Index k = 0; k <= users_; ++k) {
            Walk& walk = walks_[v][k];
            walk.level = has_strayed ? splat(states[k][0]) : walk.level;
            walk.slope = has_strayed ? splat(TURN * states[k][1]) : walk.slope;
        }
    }
}

float PhaseLocks::predicted(Index user, Index step) const {
    return predicted_[chosen_ / LANES * RUN + step][user][chosen_ % LANES];
}

std::array<float, 3> PhaseLocks::level_and_frequency(Index user) const {
    const Walk& walk = walks_[chosen_ / LANES][user];
    const Index lane = chosen_ % LANES;
    return {walk.level[lane], walk.slope[lane] / TURN, walk.slope_var[lane] / squared(TURN)};
}

} // namespace fewbit::tracking
