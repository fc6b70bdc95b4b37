// One user's phase from symbol to symbol.
#pragma once

#include "core/pairs.hpp"
#include "ofdm/statistics.hpp"

namespace fewbit::ofdm {

using twin::phases::EXPECTED_OFFSET;
constexpr double LEAST_PHASE_INFORMATION = twin::phases::INFORMATION_RANGE[0];

using Evidence = std::complex<double>;
using Doubles = Buffer<double>;

// The evidence, in nats, for each of the carrier offsets that are tried.
class OffsetSearch {
  public:
    OffsetSearch(double duration, double per_cycle);

    [[nodiscard]] Index size() const { return 2 * count_ + 1; }
    [[nodiscard]] double offset(Index i) const { return as_double(i - count_) * spacing_; }
    [[nodiscard]] double nats(Index i) const { return nats_[i / LANES][i % LANES]; }
    // Each offset ε gains Re(evidence·exp(-2πj·ε·lag)).
    void add(Evidence evidence, double lag);

  private:
    Index count_;
    double spacing_;
    Buffer<Lanes> nats_;
};

// All arrays are [M]. Both change the phases in place.
void search_phases(const Evidence* first, const Evidence* fourth, std::span<const double> times,
                   double* phases);
void smooth_phases(double* phases, const double* information, std::span<const double> times);

} // namespace fewbit::ofdm
