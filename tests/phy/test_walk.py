"""The Kalman smoother of a walk, against the Gaussian posterior written out in full."""

import numpy as np

from fewbit_rx.phy.walk import Sighting, Walk, Wander, smooth


def test_the_smoother_is_the_exact_posterior_with_and_without_each_sighting():
    rng, times = np.random.default_rng(0), np.arange(12)
    level_var, slope_var, wander = 0.5, 0.02, 0.1
    prior = level_var + slope_var * np.outer(times, times) + wander * np.minimum.outer(times, times)
    information, seen = rng.uniform(0.5, 4, 12), rng.normal(size=12)
    centre = rng.normal(size=12)
    sightings = Sighting(centre, information * (seen - centre), information)
    found, _ = smooth(Walk.of(0, 0, level_var, 0, slope_var), Wander(wander), sightings)

    def posterior(weights):
        covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(weights))
        return covariance @ (weights * seen), covariance.diagonal()

    assert np.allclose(found.level, posterior(information)[0])
    for time in times:
        mean, variance = posterior(information * (times != time))
        assert np.allclose(
            [found.held_out[time], found.held_out_var[time]], [mean[time], variance[time]]
        )
