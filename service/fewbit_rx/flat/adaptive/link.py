"""What is known of a block's channel, offsets and noise, and how each is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fewbit_rx.phy import carrier_offset
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.covariance import Covariance, learn_full_covariance
from fewbit_rx.phy.dequantize import Linearized

CLEAR_OFFSET = 5  # standard errors


@dataclass(frozen=True)
class Link:
    """What is known of some blocks. Time 0 is the pilot's first symbol."""

    h: Array  # complex64 [B, N, K], at time 0
    dc: Array  # complex64 [B, N]
    cfo: Array  # [B, K]
    cfo_error: Array  # [B, K], a standard error
    noise: Covariance  # with the ADC's error
    # [B, K, T], from time 0: what each time's own noise, through the fit of h, adds to its matched
    # filter. Left in, it would confirm whatever was detected before.
    echo: Array | None = None

    def residual(self, samples: Array, turned: Array) -> Array:
        return np.asarray(samples - self.dc[:, :, None] - self.h @ turned)

    @cached_property
    def weights(self) -> Array:
        """HᴴC⁻¹, [B, K, N]."""
        return self.noise.solve(self.h).conj().mT

    @cached_property
    def gram(self) -> Array:
        """HᴴC⁻¹H, [B, K, K]."""
        return np.asarray(self.weights @ self.h)

    def doubt(self, variance: Array) -> Array:
        """A root [B, K, K] of the symbols' covariance, summed over time, from variances [B, K, T].

        The errors of users with like channels cancel, as those of a linear filter would.
        """
        total = variance.sum(axis=2) + 1e-6
        typical = np.sum(variance**2, axis=2) / total + 1e-6  # of a symbol that is in doubt
        gram = self.gram
        known = np.maximum(1 / typical - gram.diagonal(axis1=1, axis2=2).real, 1)
        precision = gram + (known + 1e-5 / typical)[:, :, None] * np.eye(gram.shape[1])
        root = np.linalg.inv(np.linalg.cholesky(precision)).conj().mT
        return np.asarray(root * np.sqrt(total / np.sum(abs(root) ** 2, axis=2))[:, :, None], "c8")


def fit_pilot(
    seen: Linearized, pilot: Array, clock: Array, steady: Array, noise_var: Array
) -> Link:
    """The first link, from the pilot [K, T] alone. `steady` and `noise_var` are [B].

    clock gives each sample's time.
    """
    (users, length), (blocks, antennas, total) = pilot.shape, seen.samples.shape
    # The symbols' own mean leaves about a share 1/total of the power in the samples' mean.
    dc = seen.samples.mean(axis=2)
    chance = np.mean(abs(seen.samples) ** 2, axis=(1, 2)) / total
    dc *= np.maximum(1 - 2 * chance / (np.mean(abs(dc) ** 2, axis=1) + 1e-12), 0)[:, None]
    dc *= steady[:, None]
    samples, times = seen.samples[:, :, :length] - dc[:, :, None], clock[:length]
    floor = noise_var[:, None] + seen.error_var
    noise = Covariance(floor, np.zeros((blocks, antennas, 1), "c8"), np.zeros((blocks, 1), "f4"))
    cfo = carrier_offset.search_pilot(samples, pilot, times)
    error = np.full((blocks, users), carrier_offset.EXPECTED)
    for turns_left in reversed(range(3 if length * carrier_offset.WIDEST > 0.1 else 1)):
        turned = pilot * carrier_offset.phasors(cfo, times)
        ridge = np.minimum(floor.mean(axis=1), length / 4)[:, None, None] * np.eye(users)
        inverse = np.linalg.inv(turned @ turned.conj().mT + ridge).astype("c8")
        h = samples @ turned.conj().mT @ inverse
        left = samples - h @ turned
        if length - users >= 4:
            noise = learn_full_covariance(left, length - users, floor)
        link = Link(h, dc, cfo, error, noise)
        if turns_left:
            errors = link.weights @ left
            cfo, error = carrier_offset.refine_offsets(cfo, turned, times, link.gram, errors)
        if turns_left == 1:
            # A false offset would confirm itself, so the data decide all but the clear ones.
            clear = abs(cfo) > CLEAR_OFFSET * error
            cfo, error = (
                cfo * clear,
                np.where(clear, 2 * error, np.minimum(3 * error, carrier_offset.EXPECTED)),
            )
    unsure = 1 + np.trace(inverse, axis1=1, axis2=2).real[:, None]
    return replace(link, noise=replace(noise, floor=noise.floor * unsure))


def refit(
    link: Link,
    samples: Array,
    clock: Array,
    symbols: Array,
    doubt: Array,
    error_var: Array,
    noise_var: Array,
) -> Link:
    """The offsets, then H and the DC offset by least squares, then the noise."""
    (blocks, users, count), times = symbols.shape, clock[: symbols.shape[2]]
    turned = symbols * carrier_offset.phasors(link.cfo, times)
    errors = link.weights @ link.residual(samples, turned)
    cfo, error = carrier_offset.refine_offsets(link.cfo, turned, times, link.gram, errors)
    turned = symbols * carrier_offset.phasors(cfo, times)
    inputs = np.concatenate([turned, np.ones((blocks, 1, count), "c8")], axis=1)
    energy = inputs @ inputs.conj().mT
    energy[:, :users, :users] += doubt @ doubt.conj().mT
    inverse = np.linalg.inv(energy + link.noise.floor.mean(1)[:, None, None] * np.eye(users + 1))
    both = samples @ inputs.conj().mT @ inverse.astype("c8")
    echo = samples.shape[1] * (inverse[:, :users].astype("c8") @ inputs)
    link = Link(both[:, :, :users], both[:, :, users], cfo, error, link.noise, echo)
    freedom = max(count - users - 1, 1)
    return refit_noise(link, samples, turned, doubt, error_var, noise_var, freedom)


def refit_noise(
    link: Link,
    samples: Array,
    turned: Array,
    doubt: Array,
    error_var: Array,
    noise_var: Array,
    freedom: int,
) -> Link:
    """From the ADC's `error_var` [B, N] and the assumed `noise_var` [B] as a first guess."""
    # Soft symbols take up some of the noise along their channels; their variance puts it back.
    left = [link.residual(samples, turned), link.h @ doubt]
    thermal = np.maximum(np.median(link.noise.floor - error_var, axis=1, keepdims=True), 0)
    guess = error_var + np.minimum(thermal, noise_var[:, None])
    return replace(link, noise=learn_full_covariance(np.concatenate(left, axis=2), freedom, guess))
