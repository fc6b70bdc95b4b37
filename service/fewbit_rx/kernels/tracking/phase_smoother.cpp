#include "tracking/phase_smoother.hpp"

namespace fewbit::tracking {

PhaseSmoother::PhaseSmoother(Index phases, std::span<const float> steps_deg, Index times)
    : centre(phases, times), score(phases, times), information(phases, times), level(phases, times),
      held_out(phases, times), variance(phases, times), phases_(phases),
      settings_(std::ssize(steps_deg) + 1), vectors_(round_up(phases * settings_, LANES) / LANES),
      chances_(settings_), moves_(vectors_), wander_(vectors_),
      smoothers_(static_cast<std::size_t>(vectors_), Smoother(times)) {
    for (Index lane = 0; lane < phases * settings_; ++lane) {
        const Index setting = lane % settings_;
        moves_[lane / LANES][lane % LANES] = setting > 0 ? 1 : 0;
        wander_[lane / LANES][lane % LANES] =
            setting > 0 ? squared(DEGREE * steps_deg[setting - 1]) : 0;
    }
}

void PhaseSmoother::smooth(Index first, Index stop, float frequency) {
    Floats nats(settings_);
    nats[0] = twin::phase_fit::STILL_NATS;
    for (Index v = 0; v < vectors_; ++v) {
        Smoother& smoother = smoothers_[static_cast<std::size_t>(v)];
        const Index lanes = std::min(LANES, phases_ * settings_ - v * LANES);
        const Lanes number = lane_numbers() + real(v * LANES);
        for (Index phase = v * LANES / settings_; phase * settings_ < v * LANES + lanes; ++phase) {
            const auto from_here = number >= real(phase * settings_);
            for (Index t = first; t < stop; ++t) {
                Sighting& seen = smoother.sightings[t - first];
                seen = {from_here ? splat(centre[phase][t]) : seen.centre,
                        from_here ? splat(score[phase][t]) : seen.score,
                        from_here ? splat(information[phase][t]) : seen.information};
            }
        }
        Walk walk{Lanes{}, moves_[v] * (TURN * frequency),
                  splat(squared(twin::phase_locks::START_RADIANS)), Lanes{},
                  moves_[v] * squared(TURN * twin::phase_locks::OWN_OFFSET)};
        const Lanes found = smoother.filter(walk, {wander_[v], Lanes{}}, stop - first);
        smoother.smooth(stop - first);
        for (Index lane = 0; lane < lanes; ++lane) {
            nats[(v * LANES + lane) % settings_] += found[lane];
        }
    }
    weigh(nats);
    for (Index phase = 0; phase < phases_; ++phase) {
        mix(phase, first, stop);
    }
}

void PhaseSmoother::weigh(const Floats& nats) {
    const float best = *std::max_element(nats.data(), nats.data() + settings_);
    float total = 0;
    for (Index i = 0; i < settings_; ++i) {
        const float behind = best - nats[i];
        total += chances_[i] = behind < twin::phase_fit::RULED_OUT_NATS ? std::exp(-behind) : 0;
    }
    for (Index i = 0; i < settings_; ++i) {
        chances_[i] /= total + TINY;
    }
}

float PhaseSmoother::wander() const {
    float mean = 0;
    for (Index i = 0; i < settings_; ++i) {
        mean += chances_[i] * wander_[i / LANES][i % LANES];
    }
    return mean;
}

// The mean and the variance over the settings, by Welford's updates.
void PhaseSmoother::mix(Index phase, Index first, Index stop) {
    float so_far = 0;
    for (Rows<float>* rows : {&level, &held_out, &variance}) {
        std::fill((*rows)[phase] + first, (*rows)[phase] + stop, 0.0F);
    }
    for (Index setting = 0; setting < settings_; ++setting) {
        if (!(chances_[setting] > 0)) {
            continue;
        }
        const Index lane = (phase * settings_ + setting) % LANES;
        const auto vector = static_cast<std::size_t>((phase * settings_ + setting) / LANES);
        const Smoothed* found = smoothers_[vector].found.data();
        so_far += chances_[setting];
        const float share = chances_[setting] / so_far;
        for (Index t = first; t < stop; ++t, ++found) {
            const float away = found->held_out[lane] - held_out[phase][t];
            level[phase][t] += share * (found->level[lane] - level[phase][t]);
            held_out[phase][t] += share * away;
            variance[phase][t] = (1 - share) * (variance[phase][t] + share * away * away) +
                                 share * found->held_out_var[lane];
        }
    }
}

} // namespace fewbit::tracking
