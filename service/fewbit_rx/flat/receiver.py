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
from fewbit_rx.flat.estimation import Estimating
from fewbit_rx.flat.estimator import FBM_CENET, Estimator
from fewbit_rx.flat.gain import USUAL_SNR_DB, Stated, claimed_snr_db, settle_on_pilot
from fewbit_rx.flat.reception import Receiving
from fewbit_rx.flat.tracking.tracker import Tracker
from fewbit_rx.ofdm.native import grid_steps
from fewbit_rx.ofdm.tuning import read_tunings, tuning_file
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.backends.interface import Observed
from fewbit_rx.runtime.inputs import matrices, packed
from fewbit_rx.runtime.inputs.checks import choice, per_block, refuse, whole_number
from fewbit_rx.runtime.inputs.codes import Codes
from fewbit_rx.runtime.inputs.conditions import Conditions, stated_step
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.inputs.thresholds import read_adc, read_codes
from fewbit_rx.runtime.manifest import ESTIMATORS, MANIFEST_FILE, PILOT_KINDS
from fewbit_rx.runtime.model import DEFAULT_MODEL, Model, find_models, unknown_model
from fewbit_rx.runtime.outputs import (
    MAX_ROUNDS,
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

IMPAIRMENTS = ("auto", "none")
ESTIMATORS_THAT_RAN = ("fbm-cenet", "ep", "fbm-cenet,ep")  # letter for letter, as in a reply


class Receiver:
    """One model, in-process. Calls are thread-safe, and never change their arguments.

    The signal model is y = Q(H·x + z), with unit-power symbols x, channel entries of mean power
    1, and noise of power 10^(-snr_db/10). Samples are ADC codes [B, N, T, 2] or complex
    [B, N, T]; B may be left out. With encoding="packed" they are bytes [B, N, ⌈2Tw/8⌉], and
    `times` gives the data's T if the last byte is partial. snr_db, step, h_error_var and
    carrier_offset are numbers, or [B]. The first two are measured where they are left out. A block
    that does not hold still is tracked, unless impairments is "none", and a known carrier offset of
    any size may be stated, in cycles a symbol.
    An ADC that is not uniform is given by its `thresholds` in place of the step:
    one ascending list for all antennas, or [N, 2, 2^b - 1] for each antenna's I and Q.
    """

    def __init__(self, model: Model, threads: int = 1) -> None:
        self.model, self._runner = model, Runner(threads)
        self.tracker = Tracker(model)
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
        snr_db: ArrayLike | None = None,
        pilot: str | ArrayLike = "learned",
        method: str = "auto",
        impairments: str = "auto",
        carrier_offset: ArrayLike | None = None,
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Estimate:
        """Estimate h [B, N, K] from the samples of a named pilot, or of a complex [K, T] one.

        method is fbm-cenet, ep, or auto for FBM-CENet wherever it was trained for the call. Where
        the channel turns or moves, h is that of the pilot's last symbol.
        """
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        method = choice("method", method, ESTIMATORS)
        estimator, samples = self._read_training("y", y, encoding, pilot, method)
        packed.check_times(times, samples)
        blocks, antennas, users = samples.blocks, samples.antennas, len(estimator.pilot)
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        at, stated = self._conditions(users, blocks, snr_db, step, edges)
        follows, offset = _tracking(
            impairments, carrier_offset, blocks, method if method == FBM_CENET else None
        )
        _admit(samples, work.block_cost(antennas, users, samples.times, work.estimator_passes(at)))
        (codes,) = self._decode([samples], users, encoding, snr_db, step, edges)
        settled = settle_on_pilot(
            estimator, Observed(codes, at), stated, self._runner, measure_gain=method != FBM_CENET
        )
        h = _new_channel(blocks, antennas, users)
        call = Estimating(estimator, self.tracker, codes, settled, stated, follows, offset, h)
        warnings = call.run(
            self._runner, self._parts(samples, users, samples.times, SOFT_METHOD, settled.at)
        )
        varies = snr_db is None or any(np.asarray(v).shape == (blocks,) for v in (snr_db, step))
        return Estimate(
            **self._reply(samples, {"h": h}),
            h_error_var=call.h_error_var
            if varies and samples.batched
            else float(call.h_error_var.mean()),
            snr_db=None
            if stated.snr
            else _by_block(claimed_snr_db(call.snr_db, codes, users), samples),
            method=estimator.methods(settled.at),
            warnings=warnings,
        )

    def detect(
        self,
        y: ArrayLike,
        h: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        modulation: str = "qpsk",
        method: str = SOFT_METHOD,
        h_error_var: ArrayLike | None = None,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        impairments: str = "auto",
        carrier_offset: ArrayLike | None = None,
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Detection:
        """Detect on the channel h [B, N, K], whose error power defaults to `estimate`'s.

        An estimate's fields may be passed on whole. Its `method` then names no detector, so
        beside `version` and `h_error_var` the detector ep must be written EP.
        """
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        samples = packed.read_data("y", y, encoding, self.bits, times)
        channel = matrices.read_channel(self.model, h, samples)
        (blocks, antennas, users), times = channel.shape, samples.times
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        at, stated = self._conditions(users, blocks, snr_db, step, edges)
        power, error_var = (
            matrices.check_channel_power(channel, at.step_ratio),
            _error_var(h_error_var, blocks),
        )
        passed_on = h_error_var is not None and version is not None  # an estimate's whole reply
        if passed_on and isinstance(method, str) and method in ESTIMATORS_THAT_RAN:
            method = SOFT_METHOD
        options = (method, modulation, outputs, llr_positive, self.model.methods)
        out = Outputs((blocks, users, times), *options)
        follows, offset = _tracking(
            impairments, carrier_offset, blocks, None if out.method == SOFT_METHOD else out.method
        )
        arcsine = out.method == "b-detnet" and self.bits == 1 and edges is None

        def slicer(at: Conditions) -> tuple[list[slice], list[slice]]:
            if arcsine:
                return arcsine_slices(blocks, antennas, users, times)[:2]
            spans = time_slices(antennas, times, scale=self.model.backend.slice_scale(out.method))
            return self._parts(samples, users, times // len(spans), out.method, at), spans

        passes = (
            arcsine_slices(blocks, antennas, users, times)[2]
            if arcsine
            else work.detector_passes(at)
        )
        _admit(samples, work.detection_cost(antennas, users, out, passes))
        (codes,) = self._decode([samples], users, encoding, snr_db, step, edges)
        call = Detecting(
            self.model, self.tracker, codes, at, stated, channel, error_var, follows, offset, out
        )
        warnings = call.run(self._runner, slicer, power)
        arrays = self._reply(samples, out.arrays | out.figures)
        return Detection(**arrays, method=out.method, warnings=warnings)

    def receive(
        self,
        y_pilot: ArrayLike,
        y_data: ArrayLike,
        *,
        snr_db: ArrayLike | None = None,
        modulation: str = "qpsk",
        pilot: str | ArrayLike = "learned",
        rounds: int = 2,
        outputs: str | Iterable[str] = "symbols,bits",
        llr_positive: int = 0,
        impairments: str = "auto",
        carrier_offset: ArrayLike | None = None,
        encoding: str = "offset",
        step: ArrayLike | None = None,
        thresholds: ArrayLike | None = None,
        times: int | None = None,
        model: str | None = None,
        version: str | None = None,
    ) -> Reception:
        """Estimate and detect jointly. h is the channel at the pilot's first symbol.

        With no rounds nothing is tracked, as with impairments="none".
        """
        self.check_identity(model, version)
        encoding = choice("encoding", encoding, packed.ALL_ENCODINGS)
        estimator, training = self._read_training("y_pilot", y_pilot, encoding, pilot)
        data = packed.read_data("y_data", y_data, encoding, self.bits, times)
        matrices.check_same_blocks(training, data)
        blocks, antennas, users = data.blocks, data.antennas, len(estimator.pilot)
        rounds = whole_number("rounds", rounds, MAX_ROUNDS)
        out = Outputs((blocks, users, data.times), SOFT_METHOD, modulation, outputs, llr_positive)
        follows, offset = _tracking(impairments, carrier_offset, blocks)
        step, edges = read_adc(self.bits, antennas, encoding, step, thresholds)
        at, stated = self._conditions(users, blocks, snr_db, step, edges)
        times = training.times + data.times
        passes = work.reception_passes(at, training.times / times)
        _admit(data, work.block_cost(antennas, users, times, *passes), rounds)
        codes = self._decode([training, data], users, encoding, snr_db, step, edges)
        settled = settle_on_pilot(estimator, Observed(codes[0], at), stated, self._runner)
        h, options = _new_channel(blocks, antennas, users), (rounds, follows and rounds > 0, offset)
        call = Receiving(
            estimator, self.tracker, codes[0], codes[1], settled, stated, *options, out, h
        )
        warnings = call.run(self._runner)
        if snr_db is None:
            reported = claimed_snr_db(call.snr_db, codes[0], users)
        else:
            reported = per_block("snr_db", snr_db, blocks)
        arrays = self._reply(data, {"h": h, **out.arrays, **out.figures})
        return Reception(**arrays, snr_db=_by_block(reported, data), warnings=warnings)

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
        scale, threads = self.model.backend.slice_scale(method), self._runner.threads
        parts = block_slices(y.blocks, y.antennas, users, times, scale, threads)
        return cut_at_changes(parts, at.any_adc) if at.needs_any_adc else parts

    def _conditions(
        self,
        users: int,
        blocks: int,
        snr_db: ArrayLike | None,
        step: ArrayLike | None,
        thresholds: Array | None,
    ) -> tuple[Conditions, Stated]:
        stated = Stated(snr_db is not None, step is not None or thresholds is not None)
        snr_db = snr_db if stated.snr else USUAL_SNR_DB
        return Conditions.read(self.bits, users, blocks, snr_db, step, thresholds), stated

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


def _tracking(
    impairments: str, carrier_offset: ArrayLike | None, blocks: int, network: str | None = None
) -> tuple[bool, Array | None]:
    """Whether blocks are tracked where they need it, and their known offsets [B].

    A `network` that a call names in place of the default runs exactly as it is.
    """
    follows = choice("impairments", impairments, IMPAIRMENTS) == "auto" and not network
    if carrier_offset is None:
        return follows, None
    offset = per_block("carrier_offset", carrier_offset, blocks)
    if abs(offset).max() > 0.5:
        raise refuse(
            "carrier_offset",
            f"is {offset.flat[abs(offset).argmax()]:.3g}; expected cycles a symbol, from -0.5 to "
            "0.5: the offset in Hz over the symbol rate",
        )
    if network and offset.any():
        raise refuse(
            "carrier_offset", f"cannot reach {network}, which takes none; leave method out"
        )
    return follows, np.full(blocks, offset) if offset.any() else None


def _error_var(stated: ArrayLike | None, blocks: int) -> Array | None:
    if stated is None:
        return None
    values = per_block("h_error_var", stated, blocks)
    if values.min() < 0 or values.max() > 100:
        raise refuse(
            "h_error_var",
            f"is {values.flat[np.abs(values - 50).argmax()]:.3g}; expected a linear power "
            "from 0 to about 1, not dB",
        )
    return np.full(blocks, values, np.float32)


def _by_block(values: Array, samples: Samples) -> float | Array:
    return values if samples.batched and values.ndim else float(values.item())


def _admit(samples: Samples, cost: work.Cost, rounds: int = 0) -> None:
    if watcher := supervision.get():
        work.admit(watcher, {cost: samples.blocks}, rounds)


def _new_channel(*shape: int) -> Array:
    return allocate({"h": (shape, "c8")})["h"]
