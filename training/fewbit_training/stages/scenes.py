"""Simulated uplinks with their channel estimates: what the detectors train on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.pilots import pilot_modes
from fewbit_rx.runtime.inputs.samples import MAX_ANTENNAS
from fewbit_rx.runtime.manifest import SNR_GRID_DB
from fewbit_rx.sim.flat import Uplink, transmit
from fewbit_training.channels import training_mix, unequal_users
from fewbit_training.networks.ep_estimator import EpEstimator
from fewbit_training.networks.fbm_cenet import FbmCeNet
from fewbit_training.site import Site
from fewbit_training.stages.batches import Adc, tensor
from fewbit_training.stages.estimation import estimate, estimation_errors, pilot_of

MEASURED_SAMPLES = 163_840  # complex, at each SNR: they give the error power to about 1%
SITE_SHARE = 0.7  # of the batches; the broad mix in the rest keeps other arrays and sites served


@dataclass(frozen=True)
class Scene:
    sent: Uplink
    adc: Adc
    pilot: Array  # complex [K, T]
    h: Tensor  # the estimate, [B, N, 2K]
    h_error_var: Tensor  # [B]

    @property
    def true_h(self) -> Tensor:
        return tensor(to_pairs(self.sent.h)).flatten(2)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> int:
    return round(float(np.exp(rng.uniform(np.log(low), np.log(high)))))


def random_pilot(rng: np.random.Generator, users: int) -> Array:
    """QPSK symbols [K, T], with T from 1.5K to 8K."""
    shape = (users, log_uniform(rng, 1.5 * users, 8 * users), 2)
    return CONSTELLATIONS["qpsk"].modulate(rng.integers(2, size=shape))


class SceneSource(Protocol):
    users: int

    def draw(
        self, rng: np.random.Generator, modulation: str, data_symbols: int, samples: int
    ) -> Scene: ...


class FrontEnd:
    """A trained estimator, with its pilot and its measured error power at each grid SNR."""

    def __init__(
        self,
        network: FbmCeNet,
        bits: int,
        seed: int,
        error_var: list[float] | None = None,
        site: Site | None = None,
    ) -> None:
        """error_var: as it was measured before, for an estimator that is kept."""
        self.network, self.bits, self.pilot = network, bits, pilot_of(network)
        self.users, self.site = len(self.pilot), site
        if error_var is None:
            rng, rows = np.random.default_rng(seed), MEASURED_SAMPLES // max(self.pilot.shape[1], 5)
            errors = estimation_errors(rng, network, bits, np.array(SNR_GRID_DB), rows, site)
            error_var = (2 * (errors * errors).mean(dim=(1, 2))).tolist()
        self.error_var: list[float] = error_var

    def observe(self, sent: Uplink, snr_db: Array) -> Scene:
        """Estimate the channel of an uplink that sent this estimator's pilot."""
        adc = Adc(self.bits, self.users, snr_db)
        error_var = np.exp(np.interp(snr_db, SNR_GRID_DB, np.log(self.error_var)))
        h = estimate(self.network, adc, sent.y_pilot)
        return Scene(sent, adc, self.pilot, h, tensor(error_var))

    def draw(
        self, rng: np.random.Generator, modulation: str, data_symbols: int, samples: int
    ) -> Scene:
        """A batch of about `samples` real data samples from the whole range of conditions.

        One batch in five has a random pilot, and often fewer users.
        """
        own_pilot = rng.random() < 0.2
        users, pilot = self.users, self.pilot
        if own_pilot:
            users = min(users, int(rng.integers(1, int(1.5 * users) + 1)))
            pilot = random_pilot(rng, users)
        usual = max(16, users) * (2 if modulation == "qpsk" else 4)
        if rng.random() < 0.7:
            # Four bits are fine enough for an array with few antennas to spare.
            fewest = 1.25 * users if self.bits == 4 else usual / 1.5
            antennas = log_uniform(rng, fewest, usual * 1.5)
        else:
            antennas = log_uniform(rng, users, MAX_ANTENNAS)
        blocks = int(np.clip(samples // (2 * antennas * max(data_symbols, users)), 4, 256))
        # A large array errs only at low SNR, and LLRs are calibrated only where there are errors.
        share = rng.random(blocks) ** np.clip(antennas / usual / 2, 1, 2.5)
        snr_db = (44 * share - 12).clip(SNR_GRID_DB[0], SNR_GRID_DB[-1])
        if self.site and rng.random() < SITE_SHARE:
            h = unequal_users(rng, self.site.draw(rng, blocks, antennas, users))
        else:
            h = training_mix(rng, blocks, antennas, users)
        sent = transmit(
            rng,
            h,
            pilot,
            adc_bits=self.bits,
            snr_db=snr_db,
            modulation=modulation,
            data_symbols=data_symbols,
        )
        if not own_pilot:
            return self.observe(sent, snr_db)
        adc = Adc(self.bits, users, snr_db)
        bounds = [q / adc.step[:, None, None] for q in adc.estimator_bounds(sent.y_pilot)]
        modes = map(torch.from_numpy, pilot_modes(pilot[None]))
        unit_step = torch.tensor(UNIT_STEP[self.bits])
        posterior = EpEstimator()(*modes, *bounds, adc.noise_var, adc.step, unit_step)
        return Scene(sent, adc, pilot, posterior.h, posterior.h_error_var)
