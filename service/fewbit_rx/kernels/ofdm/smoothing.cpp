// The coefficients are transposed against the twin's, since the antennas are the lanes.
#include "ofdm/smoothing.hpp"

namespace fewbit::ofdm {
namespace {

using twin::bands::OVERSAMPLING, twin::smoothing::STRONGEST, twin::smoothing::WEAKEST_TAP,
    twin::smoothing::SHARPENING_RANGE, twin::smoothing::SLIGHT_ERROR,
    twin::smoothing::CLOSE_EIGENVALUES, twin::smoothing::LEAST_GAIN;

// [A, D]. A real matrix halves the multiplications, and serves both taps of each pair.
Entries<float> tap_parts(const Basis& basis) {
    return {basis.tap_parts.data(), basis.dimensions(), 1};
}

// [A]: the first tap of each pair, and then the second of each.
Floats tap_powers(const Basis& basis, const Dense& values) {
    const Index pairs = basis.taps.height();
    const Dense along = product(2 * pairs, tap_parts(basis), values);
    const float per_antenna = 1 / as_float(values.width());
    Floats found(2 * pairs);
    for (Index a = 0; a < pairs; ++a) {
        std::array<Lanes, 2> sums{};
        for (Index g = 0; g < along.vectors(); ++g) {
            const Lanes real = along[a][g];
            const Lanes imag = times_j(along[pairs + a][g]);
            sums = {sums[0] + (real - imag) * (real - imag),
                    sums[1] + (real + imag) * (real + imag)};
        }
        found[a] = sum_of(sums[0]) * per_antenna;
        found[pairs + a] = sum_of(sums[1]) * per_antenna;
    }
    return found;
}

// (I + R)⁻¹, for the covariance R of the delay profile that the periodogram shows (eq. 21).
Dense noise_filter(const Basis& basis, const Floats& periodogram, const Floats& sharpening) {
    const Dense& taps = basis.taps;
    const Index pairs = taps.height();
    const Dense weighted(2 * pairs, taps.width());
    for (Index a = 0; a < pairs; ++a) {
        const float per_length = 1 / taps.inner(a, taps);
        const auto power = [&](Index tap) {
            const float excess = std::max(periodogram[tap] * per_length - 1, WEAKEST_TAP);
            return sharpening[tap] * excess * per_length / OVERSAMPLING;
        };
        const std::array powers{power(a), power(pairs + a)};
        for (Index i = 0; i < taps.vectors(); ++i) {
            const Lanes first = taps[a][i] * powers[0];
            const Lanes second = conjugated(taps[a][i]) * powers[1];
            weighted[a][i] = first + second;
            weighted[pairs + a][i] = times_j(second - first);
        }
    }
    Dense found = product(taps.width(), tap_parts(basis).transposed(), weighted);
    found.invert_with_identity();
    return found;
}

// Eq. 22. `noise` is the raw estimate behind the `filter`.
void sharpen(const Basis& basis, const Dense& filter, const Dense& noise, Floats& sharpening) {
    const Dense& taps = basis.taps;
    const Index pairs = taps.height();
    const Dense solved = product(2 * pairs, tap_parts(basis), filter);
    const Floats found = tap_powers(basis, noise);
    const auto update = [&](Index tap, Lanes expected) {
        const float factor = found[tap] / std::max(sum_of(expected), TINY);
        sharpening[tap] =
            std::clamp(sharpening[tap] * factor, SHARPENING_RANGE[0], SHARPENING_RANGE[1]);
    };
    for (Index a = 0; a < pairs; ++a) {
        std::array<Lanes, 2> sums{};
        for (Index i = 0; i < taps.vectors(); ++i) {
            const Lanes imag = times_j(solved[pairs + a][i]);
            sums = {sums[0] + taps[a][i] * (solved[a][i] + imag),
                    sums[1] + conjugated(taps[a][i]) * (solved[a][i] - imag)};
        }
        update(a, sums[0]);
        update(pairs + a, sums[1]);
    }
}

// A matrix [N, D] as the sum over i of inside[i]ᵀ·conj(right[i]), where right[i] has a length of 1.
struct Directions {
    Dense inside, right;
};

// The smaller of the two Gram matrices is decomposed. Its eigenvectors are orthonormal however weak
// a direction is, so the terms always add up to the matrix.
Directions singular_directions(const Dense& filtered) {
    const Index size = filtered.height();
    const Index antennas = filtered.width();
    const Entries<Complex> by_antenna = filtered.entries().transposed();
    if (size <= antennas) {
        Dense right = eigenvectors(
            product(size, filtered.entries().conjugated(), Dense(antennas, size, by_antenna)));
        return {product(size, right.entries(), filtered), std::move(right)};
    }
    Dense inside = eigenvectors(product(antennas, by_antenna.conjugated(), filtered));
    inside.scale_rows([](Index) { return each_pair(1, -1); });
    Dense right =
        product(antennas, inside.entries(), Dense(antennas, size, by_antenna.conjugated()));
    const Floats lengths =
        tabulate(antennas, [&](Index i) { return std::sqrt(right.inner(i, right) + TINY); });
    inside.scale_rows([&](Index i) { return lengths[i]; });
    right.scale_rows([&](Index i) { return 1 / lengths[i]; });
    return {std::move(inside), std::move(right)};
}

// Σ over j of (weighted[i] + weighted[j]) / (powers[i] - powers[j]), with close ones as a cluster.
float repulsion(const Floats& powers, const Floats& weighted, Index i) {
    Lanes sum{};
    for (Index j = 0; j < powers.size(); j += LANES) {
        const Index count = powers.size() - j;
        const Lanes others = load_first(&powers[j], count);
        const Lanes apart = powers[i] - others;
        const Lanes near = CLOSE_EIGENVALUES / 2 * (powers[i] + others);
        sum += first_lanes(count) * (weighted[i] + load_first(&weighted[j], count)) * apart /
               (apart * apart + near * near);
    }
    return sum_of(sum);
}

// Eq. 23, in place. `inverse` is the identity less the gains, whose trace is given.
float shrink_directions(const Dense& raw, Dense& filtered, const Dense& inverse, float trace) {
    Directions found = singular_directions(filtered);
    const Dense& right = found.right;
    const Index count = right.height();
    Dense& inside = found.inside;
    const Dense raw_inside = product(count, right.entries(), raw);
    Dense passed = product(count, right.entries().conjugated(), inverse);
    passed.scale_rows([](Index) { return each_pair(1, -1); });
    Floats powers(count);
    Floats along(count);
    Floats weighted(count);
    for (Index i = 0; i < count; ++i) {
        powers[i] = std::max(inside.inner(i, inside), TINY);
        along[i] = std::clamp(1 - passed.inner(i, right), LEAST_GAIN, 1.0F);
        weighted[i] = powers[i] * along[i];
    }
    const float spare = as_float(std::max<Index>(raw.width() - raw.height(), 0));
    float fitted = 0;
    inside.scale_rows([&](Index i) {
        const float divergence =
            std::max(repulsion(powers, weighted, i) + spare * along[i] + trace, along[i]);
        const float factor =
            std::clamp((inside.inner(i, raw_inside) - divergence) / powers[i], 0.0F, 1 / along[i]);
        fitted += factor * divergence;
        return factor;
    });
    filtered = product(raw.height(), right.entries().transposed().conjugated(), inside);
    return fitted;
}

} // namespace

float smooth(const Basis& basis, Dense& coefficients, float energy, Floats& sharpening,
             Index sharing) {
    const Index size = coefficients.height();
    const float antennas = as_float(coefficients.width());
    Dense raw = coefficients;
    const float power = real_inner(raw[0], raw[0], size * raw.vectors());
    energy = std::min(energy, STRONGEST * antennas / (power + TINY));
    const float scale = std::sqrt(energy);
    raw.scale_rows([&](Index) { return scale; });

    const Dense inverse = noise_filter(basis, tap_powers(basis, raw), sharpening);
    const Dense noise = product(size, inverse.entries().transposed(), raw);
    sharpen(basis, inverse, noise, sharpening);
    std::transform(raw[0], raw[size], noise[0], coefficients[0], std::minus{});
    const float trace = sum_over(size, [&](Index d) { return 1 - inverse.at(d, d).real(); });
    float fitted = antennas * trace;
    if (as_float(sharing) * trace > SLIGHT_ERROR * energy * as_float(basis.ramp.size())) {
        fitted = shrink_directions(raw, coefficients, inverse, trace);
    }
    coefficients.scale_rows([&](Index) { return 1 / scale; });
    return fitted;
}

} // namespace fewbit::ofdm
