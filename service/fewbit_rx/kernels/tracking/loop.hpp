// What the loop knows of one block. Antennas are the lanes of samples and channels, and times those
// of symbols. The pilot is padded in front, so that the data start a run. Each step has a twin of
// the same name in flat/tracking/reference/.
#pragma once

#include "core/propagation.hpp"
#include "tracking/phase_locks.hpp"
#include "tracking/phase_smoother.hpp"
#include "tracking/tracking.hpp"

namespace fewbit::tracking {

using twin::channel_fit::DOPPLERS;
constexpr Index SETTINGS = std::ssize(DOPPLERS);

// Where an equalised noise lies among the rows of the tables.
inline float sinr_row(float noise) {
    const float sinr_db = -10 * std::log10(noise + TINY);
    const float row = (sinr_db - twin::tables::LOWEST_DB) / twin::tables::STEP_DB;
    return row > 0 ? std::min(row, real(Tracking::SINRS - 1) - 1e-3F) : 0;
}

// Each user's column under each Doppler, and how well that has predicted so far.
struct ChannelFilters {
    ChannelFilters(Index users, Index vectors)
        : walks(users * SETTINGS, 2 * vectors), nats(users, SETTINGS) {}
    [[nodiscard]] Index setting(Index k) const {
        return std::max_element(nats[k], nats[k] + SETTINGS) - nats[k];
    }
    [[nodiscard]] const Walk* likeliest(Index k) const { return walks[k * SETTINGS + setting(k)]; }

    Rows<Walk> walks; // the real and the imaginary parts in turn
    Rows<float> nats;
};

// What a linear filter shows of one user's symbols.
struct Heard {
    float power, noise, count;
    bool is_constant;

    // Of `power`, if it were truly `level`.
    [[nodiscard]] float deviation(float level) const {
        return std::sqrt(
            (level * (twin::opening::POWER_SCATTER * level + 2 * noise) + noise * noise) / count);
    }
};

class Loop {
  public:
    explicit Loop(const Tracking& job);
    void run(Index block);

  private:
    // loop.cpp
    void gauge();
    void acquire();
    void refine();
    void set_columns(Index count);
    // noise_fit.cpp
    void read_bounds();
    void dequantize(Index run, bool is_first);
    void find_residual(Index run);
    void fit_level(Index run);
    void fit_noise();
    // symbol_fit.cpp
    void project(Index run);
    void set_prior(Index c, Index time, bool decides);
    void equalize(Index run, Index iterations);
    void spread_errors(Index run);
    void explain(Index run, Index iterations);
    void look(Index run);
    void fit_own_noise();
    // opening.cpp
    void open_data();
    [[nodiscard]] Heard hear(Index k, Index runs) const;
    [[nodiscard]] std::array<float, 2> measure_gain() const;
    void weigh_offsets(Index k, float* evidence) const;
    void search_offsets();
    // phase_fit.cpp
    void read_carriers();
    void predict_phases(Index run, float slope_share);
    [[nodiscard]] float phase_efficiency(Index k, Index run) const;
    void lock_phases(Index run);
    void smooth_phases();
    // channel_fit.cpp
    void read_channel();
    void take_column(Index run, Index k, const Walk* walks);
    void predict_channel(Index run);
    void correlate(Index run);
    [[nodiscard]] std::array<Sighting, 2> sight_channel(Index run, Index column, Index v) const;
    void sight_shape(Index run, Index k, Sighting* seen) const;
    bool filter_channel(Index run);
    void advance_channel();
    float filter_column(Index column, float doppler, Index vectors);
    void smooth_column(Index column);
    void smooth_channel();
    // sources.cpp
    enum Trust : std::uint8_t { START, CHANNEL, DECISIONS };
    bool listen(Trust trust);
    [[nodiscard]] bool hears_offset() const;
    void take_out(const Pair* unit, Pair* from) const;
    void find_basis(const Pair* columns, Index run);
    float look_outside(const Rows<Pair>& seen, Index runs, bool keeps_levels);
    float correlate_outside(Pair* direction, Complex* waveform, Index times) const;
    bool hears_interferer(Complex* waveform, Trust trust);
    void listen_along(Pair* direction, Complex* waveform);
    void add_source(const Complex* waveform, bool is_constant, Trust trust);
    void separate_sources();
    Pair add_to_column(Index column, Index other, Complex score, float information);
    void return_to_source(Index c, Index k);
    void return_to_user(Index c, Index k);
    void fit_sources();
    // verdict.cpp
    [[nodiscard]] float lock_nats(Index k, Index run) const;
    [[nodiscard]] float slip_chance(Index k, Index run) const;
    void judge_lock();
    void write_symbols(Index k);
    void write_ends();
    void write_figures();

    [[nodiscard]] Index place(Index run, Index column) const {
        return run * most_columns_ + column;
    }
    [[nodiscard]] Lanes noise(Index run, Index v) const {
        return level_[run] * floor_[v] + distortion_[run][v];
    }
    [[nodiscard]] float mean_noise(Index run) const;
    [[nodiscard]] Pair phasor(Index k, Index time) const {
        return phasor_of(load(carrier_[k] + time) + load(phase_[k] + time));
    }
    [[nodiscard]] Lanes squared_error(Index k, Index time) const {
        return (value_.at(k, time) - mean_.at(k, time)).power() + load(mean_var_[k] + time);
    }
    [[nodiscard]] Lanes final_noise(Index k, Index time) const {
        return load(value_var_[k] + time) + load(phase_var_[k] + time);
    }
    [[nodiscard]] float power_of(const Pair* column) const;
    // The mean over a run's live times.
    [[nodiscard]] float run_mean(const float* row, Index run) const;

    const Tracking& job_;
    const Index antennas_ = job_.antennas, users_ = job_.users;
    const Index vectors_ = round_up(antennas_, LANES) / LANES;
    const Index most_columns_ =
        users_ + (job_.rounds > 0 ? std::min(twin::sources::MOST_SOURCES, antennas_ - 1) : 0);
    const Index first_data_ = round_up(job_.training.times, RUN);
    const Index lead_ = first_data_ - job_.training.times, stop_ = first_data_ + job_.data.times;
    const Index pilot_runs_ = first_data_ / RUN, runs_ = round_up(stop_, RUN) / RUN;
    const Index times_ = runs_ * RUN;
    Index block_ = 0, columns_ = 0;
    float count_ = 0, gain_ = 1, floor_spread_ = 0;
    bool has_offset_ = false, is_crowded_ = false;

    Floats live_{times_}, counts_{runs_}, level_{runs_};
    // By vector of antennas, and by time or run before it.
    Buffer<Lanes> there_{vectors_}, floor_{vectors_};
    Words words_{times_, antennas_};
    Rows<Pair> upper_{times_, vectors_}, lower_{times_, vectors_}, samples_{times_, vectors_};
    Rows<Pair> residual_{times_, vectors_}, outside_{times_, vectors_};
    Rows<Lanes> distortion_{runs_, vectors_}, kept_{runs_, vectors_}, fitted_{runs_, vectors_};
    Rows<Lanes> measured_{runs_, vectors_};
    // By run and column, or by column; then by vector of antennas.
    Rows<Pair> channel_{runs_ * most_columns_, vectors_}, held_{runs_ * most_columns_, vectors_};
    Rows<Pair> correlation_{runs_ * most_columns_, vectors_};
    Rows<Pair> start_{most_columns_, vectors_}, weights_{most_columns_, vectors_};
    Rows<Pair> first_{most_columns_, vectors_}, last_{most_columns_, vectors_};
    // By run, then [columns, columns].
    Rows<Complex> errors_{runs_, most_columns_ * most_columns_};
    Rows<Complex> leaks_{runs_, users_ * most_columns_};
    Rows<Complex> energies_{runs_, most_columns_ * most_columns_};
    // By column or user, and by time.
    Waveforms matched_{most_columns_, RUN}, value_{most_columns_, times_};
    Waveforms mean_{most_columns_, times_}, rotated_{most_columns_, times_};
    Waveforms pilot_{users_, times_}, chirp_{1, times_};
    Rows<float> value_var_{most_columns_, times_}, mean_var_{most_columns_, times_};
    Rows<float> sent_var_{most_columns_, times_};
    Rows<float> carrier_{users_, times_}, phase_{users_, times_}, phase_var_{users_, times_};
    // By user and run.
    Rows<float> linear_var_{users_, runs_}, nulling_loss_{users_, runs_};
    // By column or user.
    Floats prior_var_{most_columns_}, doppler_{most_columns_}, last_var_{most_columns_};
    Floats own_noise_{most_columns_}, start_var_{users_};
    Buffer<Complex> prior_mean_{most_columns_};

    ChannelFilters forward_{users_, vectors_}, updated_{users_, vectors_};
    PhaseLocks locks_{users_};
    PhaseSmoother common_{1, twin::phase_fit::COMMON_STEPS, times_};
    PhaseSmoother own_{users_, twin::phase_fit::OWN_STEPS, times_};
    std::vector<Smoother> smoothers_{static_cast<std::size_t>(2 * vectors_), Smoother(runs_)};
    Propagation propagation_{1, 0};
    Matrix gram_{1, 1}, inverse_{1, 1};
};

} // namespace fewbit::tracking
