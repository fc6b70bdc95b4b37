"""A level and its slope that wander, followed by Kalman's filter (algorithms.md, eq. 38).

    level[i+1] = level[i] + slope[i] + step,   slope[i+1] = slope[i] + step'

A phase with a carrier offset and phase noise is such a walk, and so is a channel entry under
Doppler. The backward pass is that of Bryson and Frazier, as modified by Bierman (1973). It inverts
no matrix, and takes steps without information. All arrays broadcast against each other.
"""

from typing import NamedTuple

import numpy as np

from fewbit_rx.phy.arrays import Array

LEAST_KEPT = 1e-3  # of a step's precision, once its own is taken out; float32 needs a floor
Values = Array | float


class Sighting(NamedTuple):
    """The log-likelihood score·d - information·d²/2 of a level that lies d above `centre`."""

    centre: Array
    score: Array
    information: Array


class Wander(NamedTuple):
    """The variances of the two steps."""

    level: Values = 0.0
    slope: Values = 0.0


class Walk(NamedTuple):
    """A Gaussian belief about the level and the slope."""

    level: Array
    slope: Array
    level_var: Array
    cross: Array
    slope_var: Array

    @classmethod
    def of(cls, *moments: Values) -> "Walk":
        return cls(*np.array(np.broadcast_arrays(*moments), float))

    def observe(self, seen: Sighting) -> tuple["Walk", Array, Array]:
        """The new belief, the innovation over its variance, and the sighting's nats."""
        miss = self.level - seen.centre
        surprise = seen.score - seen.information * miss
        kept = 1 / (1 + seen.information * self.level_var)
        pull = surprise * kept
        nats = (seen.score + surprise) * miss + surprise * pull * self.level_var + np.log(kept)
        slope_var = np.maximum(self.slope_var - self.cross**2 * seen.information * kept, 0)
        means = (self.level + self.level_var * pull, self.slope + self.cross * pull)
        return Walk(*means, self.level_var * kept, self.cross * kept, slope_var), pull, nats / 2

    def advance(self, by: Wander) -> "Walk":
        level_var = self.level_var + 2 * self.cross + self.slope_var + by.level
        cross, slope_var = self.cross + self.slope_var, self.slope_var + by.slope
        return Walk(self.level + self.slope, self.slope, level_var, cross, slope_var)


class Smoothed(NamedTuple):
    """Each is [steps, ...]. The held-out figures leave a step's own sighting out."""

    level: Array
    slope: Array
    variance: Array
    held_out: Array
    held_out_var: Array


def smooth(walk: Walk, wander: Wander, sightings: Sighting) -> tuple[Smoothed, Array]:
    """From the belief at the first of the sightings [steps, ...]. Also gives their nats.

    >>> ones = np.ones(3)
    >>> seen = Sighting(np.arange(3), 0 * ones, ones)
    >>> found, _ = smooth(Walk.of(0, 0, 1e6, 0, 0), Wander(), seen)
    >>> found.level.round(3), found.held_out.round(3)
    (array([1., 1., 1.]), array([1.5, 1. , 0.5]))
    """
    steps, filtered = [Sighting(*each) for each in zip(*sightings, strict=True)], []
    total = np.zeros(())
    for seen in steps:
        walk, pull, nats = walk.observe(seen)
        filtered.append((walk, pull))
        walk, total = walk.advance(wander), total + nats
    # The later steps' pulls on the level and the slope, and their information on these and on both.
    on_level = on_slope = of_level = of_both = of_slope = np.zeros(())
    found = []
    for (at, pull), seen in zip(reversed(filtered), reversed(steps), strict=True):
        level = at.level + at.level_var * on_level + at.cross * on_slope
        slope = at.slope + at.cross * on_level + at.slope_var * on_slope
        explained = at.level_var * (at.level_var * of_level + 2 * at.cross * of_both)
        variance = np.maximum(at.level_var - explained - at.cross**2 * of_slope, 0)
        held_out_var = variance / np.maximum(1 - variance * seen.information, LEAST_KEPT)
        own_pull = seen.score - seen.information * (level - seen.centre)
        found.append((level, slope, variance, level - held_out_var * own_pull, held_out_var))
        kept, gain = 1 - at.level_var * seen.information, at.cross * seen.information
        on_level = pull + kept * on_level - gain * on_slope
        both = kept * of_both - gain * of_slope
        of_level = kept * (seen.information + kept * of_level - gain * of_both) - gain * both
        on_slope, of_slope = on_slope + on_level, of_slope + 2 * both + of_level
        of_both = both + of_level
    return Smoothed(*map(np.array, zip(*reversed(found), strict=True))), np.asarray(total)
