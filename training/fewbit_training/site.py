"""A user's own channels, as a source of training draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fewbit_rx.phy.arrays import Array, complex_normal
from fewbit_training.channels import measured, unit_power


@dataclass(frozen=True, eq=False)
class Site:
    positions: Array  # complex [positions, antennas]

    @property
    def antennas(self) -> int:
        return int(self.positions.shape[1])

    @cached_property
    def unit_power(self) -> Array:
        """The positions, each with mean power 1 over the antennas, as under power control."""
        return unit_power(self.positions.T).T

    def draw(self, rng: np.random.Generator, blocks: int, antennas: int, users: int) -> Array:
        """[B, N, K], on at most the site's own antennas."""
        return measured(rng, self.positions, blocks, min(antennas, self.antennas), users)


def channel_rows(
    rng: np.random.Generator, site: Site | None, groups: int, rows: int, users: int
) -> Array:
    """[groups, rows, K], each row one antenna's channel: the site's, or else Rayleigh.

    An estimator treats antennas apart, so each row has its own antenna and its own users.
    """
    if site is None:
        return complex_normal(rng, groups, rows, users)
    shape = (groups, rows, users)
    places = rng.integers(len(site.positions), size=shape)
    entries = site.unit_power[places, rng.integers(site.antennas, size=(groups, rows, 1))]
    return np.asarray(entries * np.exp(2j * np.pi * rng.random(shape)), np.complex64)
