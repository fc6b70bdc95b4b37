"""Sionna's PUSCH estimator and detector, on a full slot of users with one modulation."""

from typing import Any

import numpy as np
import torch

from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy import bussgang
from fewbit_rx.phy.adc import UNIT_STEP, levels
from fewbit_rx.phy.arrays import Array, from_pairs
from fewbit_rx.phy.frame import Frame
from fewbit_training.baselines.sionna_peer import lmmse_llr


def sionna_configs(pusch: Pusch, mcs: int, mcs_table: int = 1) -> list[Any]:
    """A PUSCHConfig for each user, whose RNTI is its index plus 1."""
    from sionna.phy import nr

    configs = []
    for user, port in enumerate(pusch.dmrs_ports):
        carrier = nr.CarrierConfig(
            subcarrier_spacing=pusch.subcarrier_spacing_khz,
            n_size_grid=pusch.carrier_prbs,
            slot_number=pusch.slot_number,
            n_cell_id=pusch.cell_id,
        )
        dmrs = nr.PUSCHDMRSConfig(
            config_type=pusch.dmrs_type,
            length=pusch.dmrs_length,
            type_a_position=pusch.dmrs_type_a_position,
            additional_position=pusch.dmrs_additional_position,
            num_cdm_groups_without_data=pusch.cdm_groups_without_data,
            dmrs_port_set=[port],
            n_id=pusch.dmrs_scrambling_id,
            n_scid=pusch.n_scid,
        )
        config = nr.PUSCHConfig(carrier, dmrs, nr.TBConfig(mcs_index=mcs, mcs_table=mcs_table))
        config.n_rnti, config.mapping_type = user + 1, pusch.mapping_type
        config.symbol_allocation = [pusch.first_symbol, pusch.symbol_count]
        configs.append(config)
    return configs


def linearized(codes: Array, bits: int, power: float) -> tuple[Array, float]:
    """Samples [N, S] at Bussgang's true gain, and the distortion, for an input of this power."""
    unit, step = np.ones(()), UNIT_STEP[bits]
    gain = float(bussgang.gain(unit, bits, step))
    values = levels(np.arange(2**bits), bits, step * (power / 2) ** 0.5 / gain).astype("f4")
    return from_pairs(values[codes]), power * (1 / bussgang.efficiency(bits) - 1)


def resource_grid(frame: Frame, samples: Array) -> Array:
    """[N, S] to the frame's elements [N, M, F], without NR's phase compensation."""
    assert frame.phases is not None
    spectrum = np.fft.fft(frame.windows(samples), norm="ortho")
    return np.asarray(np.take(spectrum, frame.subcarriers, axis=2) * frame.phases.conj()[:, None])


class SionnaReceiver:
    """Each method gives ln P(0)/P(1), [K, R, Q], from samples [N, S] and their true noise."""

    def __init__(self, pusch: Pusch, mcs: int) -> None:
        from sionna.phy import mimo, nr, ofdm

        configs = sionna_configs(pusch, mcs)
        grid = nr.PUSCHTransmitter(configs, device="cpu").resource_grid
        self._frame: Frame = pusch.frame()
        self._shape = (len(configs), -1, int(configs[0].tb.num_bits_per_symbol))
        dmrs = (pusch.dmrs_length, pusch.dmrs_additional_position, pusch.cdm_groups_without_data)
        self._estimator = nr.PUSCHLSChannelEstimator(grid, *dmrs, "lin", device="cpu")
        streams = mimo.StreamManagement(np.ones((1, len(configs)), bool), 1)
        kind, qam = ("lmmse", "bit", "maxlog"), ("qam", self._shape[2])
        self._on_grid = ofdm.LinearDetector(*kind, grid, streams, *qam, device="cpu")

    def _grid(self, samples: Array) -> torch.Tensor:
        return torch.from_numpy(resource_grid(self._frame, samples))[None, None]

    @torch.no_grad()
    def default(self, samples: Array, noise_var: float) -> Array:
        """As PUSCHReceiver does it: least squares, linear interpolation, and LMMSE."""
        y, noise = self._grid(samples), torch.tensor(noise_var)
        llr = self._on_grid(y, *self._estimator(y, noise), noise)
        return np.asarray(-llr.numpy().reshape(self._shape))

    @torch.no_grad()
    def reduced(self, samples: Array, noise_var: float, h: Array | None = None) -> Array:
        """The same LLRs sooner, from Sionna's `lmmse_matrix` and its max-log `Demapper`.

        With h [M, N, K, F], that channel takes the place of the estimate.
        """
        y, mask = self._grid(samples), torch.from_numpy(self._frame.data_mask)
        if h is None:
            estimate, error = self._estimator(y, torch.tensor(noise_var))
            channel = estimate[0, 0, :, :, 0].permute(2, 3, 0, 1)[mask]
            noise = noise_var + error[0, 0, 0, :, 0].sum(0)[mask][:, None, None]
        else:
            channel = torch.from_numpy(h).permute(0, 3, 1, 2)[mask]
            noise = torch.tensor(noise_var)
        vectors, whitening = y[0, 0].permute(1, 2, 0)[mask][..., None], noise.rsqrt()
        llr = lmmse_llr(channel * whitening, vectors * whitening, self._shape[2], "maxlog")
        return np.asarray(-llr[:, :, 0].transpose(0, 1).numpy())
