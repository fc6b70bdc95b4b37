// Each lane is a symbol time, with a Cholesky factor of its own.
#include "core/functions.hpp"
#include "loop/steps.hpp"

namespace fewbit {
namespace {

constexpr float DAMPING = 0.6F;
constexpr float LEAST_VARIANCE = 0.02F;

struct Pair {
    Lanes re, im;

    [[nodiscard]] Pair conjugate() const { return {re, -im}; }
    [[nodiscard]] Lanes power() const { return re * re + im * im; }
};
Pair operator+(const Pair& a, const Pair& b) { return {a.re + b.re, a.im + b.im}; }
Pair operator-(const Pair& a, const Pair& b) { return {a.re - b.re, a.im - b.im}; }
Pair operator*(const Pair& a, Lanes b) { return {a.re * b, a.im * b}; }
Pair operator*(const Pair& a, const Pair& b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

struct Posterior {
    Lanes mean, variance;
};

// Of one axis, whose levels are odd multiples of half the spacing.
Posterior denoise(Lanes value, Lanes per_noise, Index depth) {
    const float spacing = level_spacing(depth);
    const float outer = static_cast<float>((1 << depth) - 1) / 2;
    const Lanes nearest = within(((value / spacing - 0.5F + ROUNDER) - ROUNDER) + 0.5F, outer);
    const Lanes least_miss = value - nearest * spacing;
    Lanes total{};
    Lanes first{};
    Lanes second{};
    for (Index i = 0; i < Index{1} << depth; ++i) {
        // Moments about the nearest level keep the digits of a small variance.
        const Lanes away = (static_cast<float>(i) - outer - nearest) * spacing;
        const Lanes weight = exponential(within(away * (2 * least_miss - away) * per_noise, 80));
        total += weight;
        first += weight * away;
        second += weight * away * away;
    }
    const Lanes shift = first / total;
    return {nearest * spacing + shift, at_least(second / total - shift * shift, 0)};
}

class Propagation {
  public:
    explicit Propagation(const Equalizer& job)
        : job_(job), users_(job.users), factor_(users_ * users_), state_(users_) {}

    void run(Index block, Index time) {
        const Index count = job_.times - time;
        const auto place = [&](Index k) { return (block * users_ + k) * job_.times + time; };
        const auto read = [&](const Complex* from) {
            const auto [re, im] = load_pairs(from, count);
            return Pair{re, im};
        };
        for (Index k = 0; k < users_; ++k) {
            state_[k] = User{};
            state_[k].matched = read(job_.matched + place(k));
            state_[k].turn = read(job_.turns + place(k));
            state_[k].site_var = splat(1);
        }
        for (Index iteration = 0; iteration < job_.iterations; ++iteration) {
            invert_factor(job_.gram + block * users_ * users_);
            update_sites();
        }
        for (Index k = 0; k < users_; ++k) {
            const User& user = state_[k];
            store_pairs(job_.values + place(k), count, user.value.re, user.value.im);
            store_pairs(job_.mean + place(k), count, user.mean.re, user.mean.im);
            store_first(job_.noise_var + place(k), count, user.noise_var);
            store_first(job_.variance + place(k), count, user.variance);
        }
    }

  private:
    struct User {
        Pair matched, turn, site, whitened, value, mean;
        Lanes site_var, precision, noise_var, variance;
    };

    Pair& at(Index row, Index column) { return factor_[row * users_ + column]; }

    // Leaves L⁻¹ in the lower triangle, where L·Lᴴ = gram + diag(precision).
    void invert_factor(const Complex* gram) {
        for (Index i = 0; i < users_; ++i) {
            const Lanes precision = state_[i].precision = 1 / state_[i].site_var;
            Lanes pivot = gram[i * users_ + i].real() + precision;
            for (Index j = 0; j < i; ++j) {
                Pair sum{splat(gram[i * users_ + j].real()), splat(gram[i * users_ + j].imag())};
                for (Index k = 0; k < j; ++k) {
                    sum = sum - at(i, k) * at(j, k).conjugate();
                }
                at(i, j) = sum * at(j, j).re;
                pivot -= at(i, j).power();
            }
            // No pivot is below its own precision, whatever the roundings say.
            at(i, i) = {1 / square_root(greatest(pivot, precision)), Lanes{}};
        }
        for (Index i = 1; i < users_; ++i) {
            for (Index j = 0; j < i; ++j) {
                Pair sum{};
                for (Index k = j; k < i; ++k) {
                    sum = sum - at(i, k) * at(k, j);
                }
                at(i, j) = sum * at(i, i).re;
            }
        }
    }

    void update_sites() {
        for (Index i = 0; i < users_; ++i) {
            Pair sum{};
            for (Index k = 0; k <= i; ++k) {
                sum = sum + at(i, k) * (state_[k].matched + state_[k].site * state_[k].precision);
            }
            state_[i].whitened = sum;
        }
        for (Index k = 0; k < users_; ++k) {
            Pair joint{};
            Lanes marginal{};
            for (Index i = k; i < users_; ++i) {
                joint = joint + at(i, k).conjugate() * state_[i].whitened;
                marginal += at(i, k).power();
            }
            update_site(state_[k], joint, marginal);
        }
    }

    void update_site(User& user, const Pair& joint, Lanes marginal) const {
        const Lanes noise = marginal / at_least(1 - user.precision * marginal, 1e-4F);
        const Lanes per_noise = 1 / noise;
        const Pair cavity = (joint * (1 / marginal) - user.site * user.precision) * noise;
        user.value = cavity * user.turn.conjugate();
        user.noise_var = noise;
        const Posterior re = denoise(user.value.re, per_noise, job_.depth);
        const Posterior im = denoise(user.value.im, per_noise, job_.depth);
        user.mean = {re.mean, im.mean};
        user.variance = re.variance + im.variance;
        const Lanes most = (1 - LEAST_VARIANCE) * noise;
        const Lanes held = least(greatest(user.variance, LEAST_VARIANCE * noise), most);
        const Lanes site_var = held * noise / (noise - held);
        const Pair site = (user.mean * user.turn * (1 / held) - cavity * per_noise) * site_var;
        const Lanes share = user.variance < most ? splat(DAMPING) : Lanes{};
        user.site = user.site + (site - user.site) * share;
        user.site_var += (site_var - user.site_var) * share;
    }

    const Equalizer& job_;
    Index users_;
    Buffer<Pair> factor_;
    Buffer<User> state_;
};

} // namespace

void Equalizer::run() const {
    Propagation propagation(*this);
    for (Index block = 0; block < blocks; ++block) {
        for (Index time = 0; time < times; time += LANES) {
            propagation.run(block, time);
        }
    }
}

} // namespace fewbit
