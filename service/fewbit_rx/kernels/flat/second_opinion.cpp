#include "flat/second_opinion.hpp"

#include "core/levels.hpp"

namespace fewbit {
namespace {

namespace opinion = twin::second_opinion;

// The mean and the variance of one axis's level, seen in noise of this variance.
std::array<Lanes, 2> denoise_axis(Lanes value, Lanes noise, Index depth) {
    const LevelWeights levels({value, value}, 0.5F / noise, depth);
    std::array<Lanes, 3> moments{};
    levels.visit([&](Index axis, Index, Lanes away, Lanes weight) FEWBIT_INLINE {
        if (axis == 0) {
            moments = {moments[0] + weight, moments[1] + weight * away,
                       moments[2] + weight * away * away};
        }
    });
    const float spacing = level_spacing(depth);
    const Lanes shift = moments[1] / moments[0];
    return {(levels.nearest().re + shift) * spacing,
            at_least(moments[2] / moments[0] - shift * shift, 0) * (spacing * spacing)};
}

} // namespace

SecondOpinion::SecondOpinion(Index antennas, Index users, int bits)
    : antennas_(antennas), users_(users), bits_(bits), sites_(2 * users, 2 * antennas, 1) {}

void SecondOpinion::revise(const Complex* h, float noise_var, float step, const Words& words,
                           Index count, SoftRows& rows) {
    std::vector<Index> unsure;
    for (Index t = 0; t < count; t += LANES) {
        Lanes weakest = splat(opinion::UNSURE);
        for (Index row = 0; row < 2 * users_ * rows.depth(); ++row) {
            weakest = least(magnitude(load(rows.llr(0, row) + t)), weakest);
        }
        for (Index lane = 0; lane < std::min(LANES, count - t); ++lane) {
            if (weakest[lane] < opinion::UNSURE) {
                unsure.push_back(t + lane);
            }
        }
    }
    for (Index i = 0; i < antennas_ * users_ && !unsure.empty(); ++i) {
        const Index sample = 2 * (i / users_);
        const Index unknown = 2 * (i % users_);
        sites_.set_entry(unknown, sample, h[i].real());
        sites_.set_entry(unknown + 1, sample, -h[i].imag());
        sites_.set_entry(unknown, sample + 1, h[i].imag());
        sites_.set_entry(unknown + 1, sample + 1, h[i].real());
    }
    for (std::span<const Index> left = unsure; !left.empty();) {
        const auto times = left.first(std::min<std::size_t>(left.size(), LANES));
        left = left.subspan(times.size());
        sites_.clear();
        read_bins(words, times, step);
        for (Index iteration = 0; iteration < twin::ep_detector::ITERATIONS; ++iteration) {
            SitePropagation::Scores unused;
            sites_.set_posterior(0);
            sites_.update_sites(0, noise_var / 2, iteration, unused);
            if (iteration > 1) {
                update_symbols(rows.depth());
            }
        }
        sites_.set_posterior(0);
        write(times, rows);
    }
}

void SecondOpinion::read_bins(const Words& words, std::span<const Index> times, float step) {
    const auto top = static_cast<float>((1 << bits_) - 1);
    for (Index n = 0; n < antennas_; ++n) {
        for (Index lane = 0; lane < std::ssize(times); ++lane) {
            const auto codes = words.codes(n, times[lane] / LANES * LANES);
            for (Index axis = 0; axis < 2; ++axis) {
                const float code = codes[axis][times[lane] % LANES];
                const float lower = (code - (top + 1) / 2) * step;
                SitePropagation::Sample& sample = sites_.samples(0)[2 * n + axis];
                sample.upper[lane] = code < top ? lower + step : SitePropagation::FAR;
                sample.lower[lane] = code > 0 ? lower : -SitePropagation::FAR;
            }
        }
    }
}

void SecondOpinion::update_symbols(Index depth) {
    for (Index i = 0; i < 2 * users_; ++i) {
        const auto [value, noise] = sites_.cavity(i);
        const auto [mean, exact] = denoise_axis(value, noise, depth);
        const Lanes variance = greatest(exact, twin::ep_detector::LEAST_VARIANCE * noise);
        const Lanes precision = 1 / variance - 1 / noise;
        const Lanes share = precision > 0 ? splat(twin::ep_detector::DAMPING) : Lanes{};
        SitePropagation::Site& site = sites_.prior(i);
        site.precision += share * (precision - site.precision);
        site.natural += share * (mean / variance - value / noise - site.natural);
    }
}

void SecondOpinion::write(std::span<const Index> times, SoftRows& rows) {
    const Index depth = rows.depth();
    const float spacing = level_spacing(depth);
    for (Index i = 0; i < 2 * users_; ++i) {
        const auto [value, noise] = sites_.cavity(i);
        const auto [mean, variance] = denoise_axis(value, noise, depth);
        for (Index lane = 0; lane < std::ssize(times); ++lane) {
            const Index t = times[lane];
            rows.mean(i)[t] = mean[lane];
            rows.variance(i)[t] = variance[lane];
            float margin = value[lane];
            for (Index bit = 0; bit < depth; ++bit) {
                float& llr = rows.llr(bit, i)[t];
                const float most = std::max(opinion::UNSURE, margin * llr > 0 ? std::abs(llr) : 0) +
                                   opinion::SURER;
                const float exact = margin * spacing / noise[lane];
                llr = most * std::tanh(exact / most);
                margin = spacing * static_cast<float>(1 << (depth - bit)) / 4 - std::abs(margin);
            }
        }
    }
}

} // namespace fewbit
