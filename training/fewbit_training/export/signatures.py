"""What each exported graph takes and gives, and simulated inputs to trace and verify it with."""

import numpy as np

from fewbit_rx.phy.adc import UNIT_STEP, bin_bounds, default_step, levels, noise_variance
from fewbit_rx.phy.arrays import (
    Array,
    complex_normal,
    pairs_to_rows,
    real_matrix,
    to_pairs,
    to_rows,
)
from fewbit_rx.phy.bussgang import b_detnet_weights
from fewbit_rx.phy.pilots import dft_pilot, pilot_modes
from fewbit_rx.phy.thresholds import uniform_thresholds
from fewbit_rx.sim.flat import transmit
from fewbit_training.export.graphs import Signature, family_of

_PER_BLOCK = dict.fromkeys(("noise_var", "step", "h_error_var"), "B")
_SAMPLE_ROWS = dict.fromkeys(("q_up", "q_low"), "B 2N T")
_ANTENNA_ROWS = dict.fromkeys(("q_up", "q_low"), "B N samples")
_EP = Signature(
    {"modes": "P 2K samples", "basis": "P 2K 2K", **_ANTENNA_ROWS}
    | {"noise_var": "B", "step": "B", "unit_step": ""},
    {"h": "B N 2K", "h_error_var": "B", "new_noise_var": "B", "amplitude_var": "B"},
)
SIGNATURES = {
    "fbm-cenet": Signature({**_ANTENNA_ROWS, "snr_db": "B"}, {"h": "B N 2K"}),
    "fbm-detnet": Signature({"h": "B 2N 2K", **_SAMPLE_ROWS, "snr_db": ""}, {"x": "B 2K T"}),
    "b-detnet": Signature(
        {"a": "B 2N 2K", "matched": "B 2K 2N", "y": "B 2N T", "snr_db": ""}, {"x": "B 2K T"}
    ),
    "p-detnet": Signature(
        {"h": "B 2N 2K", **_SAMPLE_ROWS, **_PER_BLOCK},
        {"x": "B 2K T", "x_var": "B 2K T", "llr": "B depth 2K T"},
    ),
    "ep-estimator": _EP,
    "snr-estimator": _EP,
    "refiner": Signature(
        {"h": "B N 2K", "pilot": "P 2K Tp", "x": "B 2K T", "x_var": "B 2K T"}
        | _ANTENNA_ROWS
        | _PER_BLOCK,
        {"new_h": "B N 2K", "h_detect": "B N 2K", "new_h_error_var": "B", "llr_scale": "B"},
    ),
}


def for_any_adc(signature: Signature) -> Signature:
    """The same with the thresholds in the place of the step."""
    renamed = {"step": ("thresholds", "P A 2 M")}
    inputs = dict(renamed.get(name, (name, axes)) for name, axes in signature.inputs.items())
    return Signature(inputs, signature.outputs)


def example_inputs(
    graph: str,
    bits: int,
    shape: tuple[int, int, int, int],
    snr_db: float,
    pilot_length: int | None = None,
) -> dict[str, Array]:
    """Inputs by name, for shape (B, N, K, T). Outer bins have infinite bounds."""
    blocks, antennas, users, times = shape
    rng, pilot, family = (
        np.random.default_rng(shape),
        dft_pilot(users, pilot_length),
        family_of(graph),
    )
    h = complex_normal(rng, blocks, antennas, users)
    modulation = graph.rsplit("-", 1)[1] if "detnet" in graph else "qpsk"
    sent = transmit(
        rng, h, pilot, adc_bits=bits, snr_db=snr_db, modulation=modulation, data_symbols=times
    )
    noise_var, step = noise_variance(snr_db), default_step(bits, users, snr_db)
    scalars = {"snr_db": snr_db, "noise_var": noise_var, "step": step, "h_error_var": 0.02}
    inputs = {name: np.full(blocks, value) for name, value in scalars.items()}
    inputs["thresholds"] = np.repeat(uniform_thresholds(bits, inputs["step"]), antennas, axis=1)
    if "detnet" in graph:
        rows = pairs_to_rows(sent.y_data)
        inputs |= {"h": real_matrix(h), "y": levels(rows, bits, step), "snr_db": np.array(snr_db)}
        inputs["a"], inputs["matched"] = b_detnet_weights(inputs["h"], noise_var, bits, step)
    else:
        parts = [sent.y_pilot, sent.y_data] if family == "refiner" else [sent.y_pilot]
        rows = pairs_to_rows(np.concatenate(parts, axis=2)).reshape(blocks, antennas, -1)
        x = to_rows(sent.symbols)
        inputs |= {"h": to_pairs(h).reshape(blocks, antennas, -1), "pilot": to_rows(pilot)[None]}
        inputs |= {"x": x, "x_var": np.full_like(x, 0.01)}
        inputs["unit_step"] = np.array(UNIT_STEP[bits])
        inputs["modes"], inputs["basis"] = pilot_modes(pilot[None])
    unit = 1.0 if SIGNATURES[family] is _EP else step
    inputs["q_up"], inputs["q_low"] = bin_bounds(rows, bits, unit)
    return inputs


def verification_examples(
    graph: str, users: int, bits: int, pilot_length: int | None = None
) -> list[dict[str, Array]]:
    """Three sizes: one to trace, one with a single block and symbol time, and a wider one."""
    fewer = users if "cenet" in graph else max(1, users - 1)
    cases = [
        ((3, 4 * users + 1, users, 7), 2.0),
        ((1, 4 * users + 3, users, 1), -7.0),
        ((5, 8 * users, fewer, 12), 11.0),
    ]
    return [example_inputs(graph, bits, shape, snr_db, pilot_length) for shape, snr_db in cases]
