"""What is known of a block's channel, offsets and noise, and how each is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import TINY, Array
from fewbit_rx.phy.dequantize import Linearized
from fewbit_rx.phy.statistics.covariance import Covariance, learn_full_covariance

CLEAR_OFFSET = 5  # standard errors, which chance passes less than once in a million
# The data's search for an offset has a prior of so many of the pilot's standard errors.
CLEAR_MARGIN, UNCLEAR_MARGIN = 2, 3
FELT_TURN = 0.1  # cycles, that the widest offset must turn a pilot by to be measured on it
OFFSET_STEPS = 2  # of Gauss and Newton, on the pilot
FEWEST_SPARE = 4  # pilot symbols beyond the users, from which the noise is learned on them
MOST_RIDGE = 1 / 4  # of the pilot's energy, so that h is never shrunk by more than a fifth
LEAST_VARIANCE = 1e-6  # of a symbol
RIDGE = 1e-5  # relative; it keeps the Cholesky factor of equal users finite


@dataclass(frozen=True)
class Link:
    """What is known of some blocks. Time 0 is the pilot's first symbol."""

    h: Array  # complex64 [B, N, K], at time 0
    dc: Array  # complex64 [B, N]
    cfo: Array  # [B, K]
    cfo_error: Array  # [B, K], a standard error
    noise: Covariance  # with the ADC's error
    # [B, K, T], from time 0: the Onsager term, which each time's own noise adds to its matched
    # filter through the fit of h. Left in, it would confirm whatever was detected before (eq. 39).
    onsager: Array | None = None

    def residual(self, samples: Array, rotated: Array) -> Array:
        return np.asarray(samples - self.dc[:, :, None] - self.h @ rotated)

    @cached_property
    def weights(self) -> Array:
        """HᴴC⁻¹, [B, K, N]."""
        return self.noise.solve(self.h).conj().mT

    @cached_property
    def gram(self) -> Array:
        """HᴴC⁻¹H, [B, K, K]."""
        return np.asarray(self.weights @ self.h)

    def covariance_root(self, variance: Array) -> Array:
        """A root [B, K, K] of the symbols' covariance, summed over time, from variances [B, K, T].

        The errors of users with like channels cancel, as those of a linear filter would.
        """
        total = variance.sum(axis=2) + LEAST_VARIANCE
        unsure_var = (
            np.sum(variance**2, axis=2) / total + LEAST_VARIANCE
        )  # of a symbol that is unsure
        gram = self.gram
        known = np.maximum(1 / unsure_var - gram.diagonal(axis1=1, axis2=2).real, 1)
        precision = gram + (known + RIDGE / unsure_var)[:, :, None] * np.eye(gram.shape[1])
        root = np.linalg.inv(np.linalg.cholesky(precision)).conj().mT
        return np.asarray(root * np.sqrt(total / np.sum(abs(root) ** 2, axis=2))[:, :, None], "c8")


def fit_pilot(
    seen: Linearized, pilot: Array, sample_times: Array, has_dc: Array, noise_var: Array
) -> Link:
    """The first link, from the pilot [K, T] alone. `has_dc` and `noise_var` are [B].

    sample_times gives each sample's time.
    """
    (users, length), (blocks, antennas, total) = pilot.shape, seen.samples.shape
    # The symbols' own mean leaves about a share 1/total of the power in the samples' mean.
    dc = seen.samples.mean(axis=2)
    chance = np.mean(abs(seen.samples) ** 2, axis=(1, 2)) / total
    dc *= np.maximum(1 - 2 * chance / (np.mean(abs(dc) ** 2, axis=1) + TINY), 0)[:, None]
    dc *= has_dc[:, None]
    samples, times = seen.samples[:, :, :length] - dc[:, :, None], sample_times[:length]
    floor = noise_var[:, None] + seen.error_var
    noise = Covariance(floor, np.zeros((blocks, antennas, 1), "c8"), np.zeros((blocks, 1), "f4"))
    cfo = carrier_offset.search_pilot(samples, pilot, times)
    error = np.full((blocks, users), carrier_offset.EXPECTED)
    steps = OFFSET_STEPS if length * carrier_offset.WIDEST > FELT_TURN else 0
    for steps_left in reversed(range(steps + 1)):
        rotated = pilot * carrier_offset.phasors(cfo, times)
        ridge = np.minimum(floor.mean(axis=1), length * MOST_RIDGE)[:, None, None] * np.eye(users)
        inverse = np.linalg.inv(rotated @ rotated.conj().mT + ridge).astype("c8")
        h = samples @ rotated.conj().mT @ inverse
        left = samples - h @ rotated
        if length - users >= FEWEST_SPARE:
            noise = learn_full_covariance(left, length - users, floor)
        link = Link(h, dc, cfo, error, noise)
        if steps_left:
            errors = link.weights @ left
            cfo, error = carrier_offset.refine_offsets(cfo, rotated, times, link.gram, errors)
        if steps_left == 1:
            # A false offset would confirm itself, so the data decide all but the clear ones.
            clear = abs(cfo) > CLEAR_OFFSET * error
            cfo, error = (
                cfo * clear,
                np.where(
                    clear,
                    CLEAR_MARGIN * error,
                    np.minimum(UNCLEAR_MARGIN * error, carrier_offset.EXPECTED),
                ),
            )
    unsure = 1 + np.trace(inverse, axis1=1, axis2=2).real[:, None]
    return replace(link, noise=replace(noise, floor=noise.floor * unsure))


def refit(
    link: Link,
    samples: Array,
    sample_times: Array,
    symbols: Array,
    error_root: Array,
    error_var: Array,
    noise_var: Array,
) -> Link:
    """The offsets, then H and the DC offset by least squares, then the noise."""
    (blocks, users, count), times = symbols.shape, sample_times[: symbols.shape[2]]
    rotated = symbols * carrier_offset.phasors(link.cfo, times)
    errors = link.weights @ link.residual(samples, rotated)
    cfo, error = carrier_offset.refine_offsets(link.cfo, rotated, times, link.gram, errors)
    rotated = symbols * carrier_offset.phasors(cfo, times)
    inputs = np.concatenate([rotated, np.ones((blocks, 1, count), "c8")], axis=1)
    energy = inputs @ inputs.conj().mT
    energy[:, :users, :users] += error_root @ error_root.conj().mT
    inverse = np.linalg.inv(energy + link.noise.floor.mean(1)[:, None, None] * np.eye(users + 1))
    both = samples @ inputs.conj().mT @ inverse.astype("c8")
    onsager = samples.shape[1] * (inverse[:, :users].astype("c8") @ inputs)
    link = Link(both[:, :, :users], both[:, :, users], cfo, error, link.noise, onsager)
    freedom = max(count - users - 1, 1)
    return refit_noise(link, samples, rotated, error_root, error_var, noise_var, freedom)


def refit_noise(
    link: Link,
    samples: Array,
    rotated: Array,
    error_root: Array,
    error_var: Array,
    noise_var: Array,
    freedom: int,
) -> Link:
    """From the ADC's `error_var` [B, N] and the assumed `noise_var` [B] as a first guess."""
    # Soft symbols take up some of the noise along their channels; their variance puts it back.
    left = [link.residual(samples, rotated), link.h @ error_root]
    thermal = np.maximum(np.median(link.noise.floor - error_var, axis=1, keepdims=True), 0)
    guess = error_var + np.minimum(thermal, noise_var[:, None])
    return replace(link, noise=learn_full_covariance(np.concatenate(left, axis=2), freedom, guess))
