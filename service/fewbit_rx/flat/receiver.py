"""The Receiver: checked arrays in, channel estimates and symbols out."""

import os
from collections.abc import Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx import work
from fewbit_rx.errors import VersionConflictError, quoted
from fewbit_rx.flat.detection import Detecting
from fewbit_rx.flat.diagnoses import examine
from fewbit_rx.flat.estimator import Estimator
from fewbit_rx.flat.gaps import describe_gaps, estimate_around, find_gaps
from fewbit_rx.flat.reception import IMPAIRMENTS, Receiving
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.adc import default_step
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs import matrices, packed
from fewbit_rx.runtime.inputs.checks import choice, per_block, refuse, whole_number
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions, read_step, stated_step
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.inputs.thresholds import read_adc, read_codes
from fewbit_rx.runtime.manifest import ESTIMATORS, MANIFEST_FILE, PILOT_KINDS
from fewbit_rx.runtime.model import DEFAULT_MODEL, Model, find_models, unknown_model
from fewbit_rx.runtime.outputs import (
    MAX_ROUNDS,
    RECEIVE_OUTPUTS,
    SOFT_METHOD,
    Outputs,
    allocate,
)
from fewbit_rx.runtime.results import (
    Detection,
    Estimate,
    OfdmReception,
    Pilot,
    Reception,
    UplinkReception,
)
from fewbit_rx.runtime.sessions import CPU_PROVIDER
from fewbit_rx.runtime.slicing import (
    Runner,
    arcsine_slices,
    block_slices,
    cut_at_changes,
    supervision,
    time_slices,
)
from fewbit_rx.uplink.receiver import OfdmReceiver

USUAL_SNR_DB = 10.0  # it stands in, to weigh the work, until the SNR has been estimated
ESTIMATORS_THAT_RAN = ("fbm-cenet", "ep", "fbm-cenet,ep")


class Receiver:
    """One model, in-process. Calls are thread-safe, and never change their arguments.

    The signal model is y = Q(H·x + z), with unit-power symbols x, channel entries of mean power
    1, and noise of power 10^(-snr_db/10). Samples are ADC codes [B, N, T, 2] or complex
    [B, N, T]; B may be left out. With encoding="packed" they are bytes [B, N, ⌈2Tw/8⌉], and
    `times` gives the data's T if the last byte is partial. snr_db, step and h_error_var are
    numbers, or [B]. An ADC that is not uniform is given by its `thresholds` in place of the step:
    one ascending list for all antennas, or [N, 2, 2^b - 1] for each antenna's I and Q.
    """

    def __init__(self, model: Model, threads: int = 1) -> None:
        self.model, self._runner = model, Runner(threads)
        self.name, self.version = model.name, model.manifest.version
        self.users, self.bits = model.users, model.bits
        self.backend, self.instruction_set = model.backend.name, model.backend.instruction_set

    @classmethod
    def load(
        cls,
        model: str | os.PathLike[str] = DEFAULT_MODEL,
        models: str | os.PathLike[str] | None = None,
        *,
        threads: int = 1,
        provider: str = CPU_PROVIDER,
        backend: str | None = None,
    ) -> Self:
        """Load a model by its name in `models` (the shipped ones by default), or by its folder.

        backend is auto, native or onnx; by default that of FEWBIT_BACKEND, or else auto.
        """
        known = find_models(None if models is None else Path(models))
        folder = known.get(model) if isinstance(model, str) else None
        if folder is None and models is None and os.path.isdir(model):
            inside = list(find_models(Path(model)).values())
            whole = len(inside) == 1 and (inside[0] / MANIFEST_FILE).exists()
            folder = inside[0] if whole else Path(model)
        if folder is None:
            raise unknown_model(os.fspath(model), list(known))
        return cls(Model(folder, provider, backend=backend), threads)

    def pilot(
        self, pilot: str = "learned", *, model: str | None = None, version: str | None = None
    ) -> Pilot:
        """The pilot [K, T] that the users transmit: "learned" or "dft"."""
        self.check_identity(model, version)
        sequence = self.model.pilots[choice("pilot", pilot, PILOT_KINDS)].copy()
        return Pilot(model=self.name, version=self.version, pilot=sequence)

    def estimate(
        self,
        y: ArrayLike,
        *,
        snr_db: ArrayLike,
        pilot: str | ArrayLike = "learned",
        method: str = "auto",
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Estimate:
        """Estimate h [B, N, K] from the samples of a named pilot, or of a complex [K, T] one.

        method is fbm-cenet, ep, or auto for FBM-CENet wherever it was trained for the call.
        """
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        method = choice("method", method, ESTIMATORS)
        estimator, samples = self._read_training("y", y, encoding, pilot, method)
        packed.check_times(times, samples)
        blocks, antennas, users = samples.blocks, samples.antennas, len(estimator.pilot)
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        at = Conditions.read(self.bits, users, blocks, snr_db, step, edges)
        _admit(samples, work.block_cost(antennas, users, samples.times, work.estimator_passes(at)))
        (codes,) = self._decode([samples], users, encoding, snr_db, step, edges)
        h, error_var = _new_channel(blocks, antennas, users), np.empty(blocks)

        def estimate_part(part: slice) -> None:
            h[part], error_var[part] = estimator.channel(codes[part], at[part])

        self._runner.run(estimate_part, self._parts(samples, users, samples.times, SOFT_METHOD, at))
        gaps = find_gaps(self.model.backend, [codes], estimator.pilot, lambda b: at[b : b + 1])
        for block, lost in gaps.items():
            one = slice(block, block + 1)
            h[one], error_var[one] = estimate_around(estimator, codes[one], at[one], lost)
        training = Observed(codes, at)
        if gaps:  # they would fail the survey, for no other cause
            warnings = [*examine.pilot_depth(training, estimator.pilot), *describe_gaps(gaps)]
        else:
            warnings = examine.estimation(estimator, training, h, error_var)
        varies = samples.batched and any(np.asarray(v).shape == (blocks,) for v in (snr_db, step))
        return Estimate(
            **self._reply(samples, {"h": h}),
            h_error_var=error_var if varies else float(error_var.mean()),
            method=estimator.methods(at),
            warnings=warnings,
        )

    def detect(
        self,
        y: ArrayLike,
        h: ArrayLike,
        *,
        snr_db: ArrayLike,
        modulation: str = "qpsk",
        method: str = SOFT_METHOD,
        h_error_var: ArrayLike | None = None,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Detection:
        """Detect on the channel h [B, N, K], whose error power defaults to `estimate`'s."""
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        samples = packed.read_data("y", y, encoding, self.bits, times)
        channel = matrices.read_channel(self.model, h, samples)
        (blocks, antennas, users), times = channel.shape, samples.times
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        at = Conditions.read(self.bits, users, blocks, snr_db, step, edges)
        matrices.check_channel_power(channel, at.step_ratio)
        error_var = self._error_var(h_error_var, at)
        passed_on = h_error_var is not None and version is not None  # an estimate's whole reply
        if passed_on and isinstance(method, str) and method in ESTIMATORS_THAT_RAN:
            method = SOFT_METHOD
        out = Outputs((blocks, users, times), method, modulation, outputs, llr_positive)
        backend, passes = self.model.backend, work.detector_passes(at)
        spans = time_slices(antennas, times, scale=backend.slice_scale(out.method, edges))
        parts = self._parts(samples, users, times // len(spans), out.method, at)
        if out.method == "b-detnet" and self.bits == 1 and edges is None:
            parts, spans, passes = arcsine_slices(blocks, antennas, users, times)
        if out.method != SOFT_METHOD:
            at = at.nearest_trained()
        _admit(samples, work.block_cost(antennas, users, times, passes))
        (codes,) = self._decode([samples], users, encoding, snr_db, step, edges)
        call = Detecting(backend, codes, at, channel, error_var, out)
        self._runner.run_blocks(call.begin, parts, spans)
        warnings = call.conclude()
        return Detection(**self._reply(samples, out.arrays), method=out.method, warnings=warnings)

    def receive(
        self,
        y_pilot: ArrayLike,
        y_data: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        modulation: str = "qpsk",
        pilot: str | ArrayLike = "learned",
        rounds: int = 2,
        impairments: str = "auto",
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Reception:
        """Estimate and detect jointly. Without snr_db, each block's SNR is estimated too.

        Coloured noise, DC offsets and carrier offsets are learned and removed where they show,
        unless impairments is "none" or rounds is 0.
        """
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        estimator, training = self._read_training("y_pilot", y_pilot, encoding, pilot)
        data = packed.read_data("y_data", y_data, encoding, self.bits, times)
        matrices.check_same_blocks(training, data)
        blocks, antennas, users = data.blocks, data.antennas, len(estimator.pilot)
        rounds = whole_number("rounds", rounds, MAX_ROUNDS)
        out = Outputs(
            (blocks, users, data.times),
            SOFT_METHOD,
            modulation,
            outputs,
            llr_positive,
            RECEIVE_OUTPUTS,
        )
        adapt = choice("impairments", impairments, IMPAIRMENTS) == "auto"
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        known, steps = None, np.zeros(blocks, np.float32)
        if snr_db is not None:
            known = Conditions.read(self.bits, users, blocks, snr_db, step, edges)
        elif step is not None:
            steps[:] = read_step(step, blocks, default_step(self.bits, users, 0))
        usual_db = np.full(blocks, USUAL_SNR_DB)
        likely = known or Conditions.estimated(self.bits, users, usual_db, steps, edges)
        times = training.times + data.times
        passes = work.reception_passes(likely, training.times / times)
        _admit(data, work.block_cost(antennas, users, times, *passes), rounds)
        codes = self._decode([training, data], users, encoding, snr_db, step, edges)
        h = _new_channel(blocks, antennas, users)
        call = Receiving(estimator, codes[0], codes[1], known, steps, rounds, adapt, out, h, edges)
        warnings = call.run(self._runner)
        reported = call.snr_db if snr_db is None else per_block("snr_db", snr_db, blocks)
        return Reception(
            **self._reply(data, {"h": h, **out.arrays, **out.figures}),
            snr_db=reported if data.batched and reported.ndim else reported.item(),
            warnings=warnings,
        )

    def ofdm(self, y: ArrayLike, **fields: Any) -> OfdmReception:
        """See OfdmReceiver.ofdm. The model plays no part in it."""
        return self._wideband.ofdm(y, **fields)

    def pusch(self, y: ArrayLike, **fields: Any) -> OfdmReception:
        """See OfdmReceiver.pusch. The model plays no part in it."""
        return self._wideband.pusch(y, **fields)

    def uplink(self, y: ArrayLike, **fields: Any) -> UplinkReception:
        """See OfdmReceiver.uplink. The model plays no part in it."""
        return self._wideband.uplink(y, **fields)

    @cached_property
    def _wideband(self) -> OfdmReceiver:
        tunings = read_tunings(tuning_file(self.model.folder.parent))
        return OfdmReceiver(tunings, grid_steps(self.model.asked_backend), self._runner)

    def check_identity(self, model: str | None, version: str | None) -> None:
        """Raise unless this is the model and version that the caller expects, where stated.

        A version that this one replaces passes too, since it has the same pilots.
        """
        if model is not None and model != self.name:
            raise unknown_model(model, [self.name])
        if version not in (None, self.version, *self.model.manifest.replaces):
            raise VersionConflictError(
                f"version is {quoted(version)}, but model {quoted(self.name)} is at "
                f"{self.version}. Its pilot may have changed: fetch it again",
                "version",
            )

    def _read_training(
        self, field: str, y: ArrayLike, encoding: str, pilot: str | ArrayLike, method: str = "auto"
    ) -> tuple[Estimator, Samples]:
        kind, sent = matrices.choose_pilot(self.model, pilot)
        samples = packed.read_training(field, y, encoding, self.bits, sent.shape[1])
        matrices.check_pilot_samples(self.model, kind, sent, samples)
        return Estimator(self.model, kind, sent, method), samples

    def _parts(
        self, y: Samples, users: int, times: int, method: str, at: Conditions
    ) -> list[slice]:
        scale, threads = self.model.backend.slice_scale(method, at.thresholds), self._runner.threads
        parts = block_slices(y.blocks, y.antennas, users, times, scale, threads)
        return cut_at_changes(parts, at.any_adc) if at.needs_any_adc else parts

    def _error_var(self, stated: ArrayLike | None, at: Conditions) -> Array:
        if stated is None:
            return self.model.h_error_var("learned", at.snr_db)
        values = per_block("h_error_var", stated, len(at.snr_db))
        if values.min() < 0 or values.max() > 100:
            raise refuse(
                "h_error_var",
                f"is {values.flat[np.abs(values - 50).argmax()]:.3g}; expected a linear power "
                "from 0 to about 1, not dB",
            )
        return np.full(len(at.snr_db), values, np.float32)

    def _decode(
        self,
        fields: list[Samples],
        users: int,
        encoding: str,
        snr_db: ArrayLike | None,
        step: ArrayLike | None,
        thresholds: Array | None,
    ) -> list[Codes]:
        """The codes of each field. A supervising server counts them."""
        blocks, watcher = fields[0].blocks, supervision.get()
        times = sum(field.times for field in fields)
        unit = partial(stated_step, self.bits, users, blocks, snr_db, step)
        if thresholds is None:
            codes = [field.checked(encoding, self.bits, unit) for field in fields]
        else:
            codes = [read_codes(field, encoding, self.bits, thresholds) for field in fields]
        if watcher:
            watcher.vectors, watcher.samples = blocks * times, sum(part.size for part in codes)
            watcher.saturated = sum(part.saturated() for part in codes)
        return codes

    def _reply(self, samples: Samples, arrays: dict[str, Array]) -> dict[str, Any]:
        shaped = arrays if samples.batched else {name: a[0] for name, a in arrays.items()}
        return {"model": self.name, "version": self.version, **shaped}


def _admit(samples: Samples, cost: work.Cost, rounds: int = 0) -> None:
    if watcher := supervision.get():
        work.admit(watcher, {cost: samples.blocks}, rounds)


def _new_channel(*shape: int) -> Array:
    return allocate({"h": (shape, "c8")})["h"]
