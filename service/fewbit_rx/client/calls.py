"""The Client: it pins versions, and splits long batches."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.client.connection import Connection
from fewbit_rx.client.schedules import call_uplink, later_slot
from fewbit_rx.errors import TooLargeError
from fewbit_rx.runtime.diagnoses import one_of_each_kind
from fewbit_rx.runtime.inputs.checks import choice, choices, numeric_array
from fewbit_rx.runtime.inputs.packed import PACKED, WIDEBAND_ENCODINGS
from fewbit_rx.runtime.inputs.samples import Samples
from fewbit_rx.runtime.outputs import ALL_OUTPUTS, OFDM_OUTPUTS, RECEIVE_OUTPUTS
from fewbit_rx.runtime.results import (
    Detection,
    Estimate,
    OfdmReception,
    Pilot,
    Reception,
    UplinkReception,
)
from fewbit_rx.runtime.slicing import even_slices

BLOCK_ARRAYS = ("y", "y_pilot", "y_data", "h")
PER_BLOCK_NUMBERS = ("snr_db", "step", "h_error_var")
OUTPUTS = {"receive": RECEIVE_OUTPUTS, "ofdm": OFDM_OUTPUTS, "pusch": OFDM_OUTPUTS}


class Client:
    """Takes the same arguments as Receiver, gives the same results, and raises the same errors.

    Fetching a pilot pins that model's version: once the server has another, calls raise
    VersionConflictError until the pilot is fetched again.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        model: str | None = None,
        *,
        api_key: str | None = None,
        timeout: float = 120.0,
        retries: int | None = None,
        max_request_bytes: int = 8 << 20,
        ca_file: str | None = None,
    ) -> None:
        """Without `model`, the server's default. Batches over max_request_bytes are split.

        By default a call is repeated 6 times under overload, and 3 times where nothing answers.
        A stated `retries` holds for both, so it can wait out a restart.
        """
        self._connection = Connection(url, api_key, timeout, retries, ca_file)
        self._model, self._max_request_bytes = model, max_request_bytes
        self._pins: dict[str | None, str] = {}
        self._default_name: str | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def models(self) -> dict[str, dict[str, Any]]:
        """What /models says of each model, by name."""
        listing = self._connection.send("GET", "models").json()
        return {entry["name"]: entry for entry in listing["models"]}

    def pilot(
        self, pilot: str = "learned", *, model: str | None = None, version: str | None = None
    ) -> Pilot:
        model = self._model if model is None else model
        fields = {"pilot": pilot, "model": model, "version": version}
        result = Pilot(**self._connection.call("pilot", fields))
        self._pins[result.model] = result.version
        if model is None:
            self._default_name = result.model
        return result

    def estimate(self, y: ArrayLike, *, snr_db: ArrayLike, **options: Any) -> Estimate:
        """See Receiver.estimate."""
        return Estimate(**self._call("estimate", {"y": y, "snr_db": snr_db, **options}))

    def detect(self, y: ArrayLike, h: ArrayLike, *, snr_db: ArrayLike, **options: Any) -> Detection:
        """See Receiver.detect."""
        return Detection(**self._call("detect", {"y": y, "h": h, "snr_db": snr_db, **options}))

    def receive(self, y_pilot: ArrayLike, y_data: ArrayLike, **options: Any) -> Reception:
        """See Receiver.receive."""
        return Reception(**self._call("receive", {"y_pilot": y_pilot, "y_data": y_data, **options}))

    def ofdm(self, y: ArrayLike, **fields: Any) -> OfdmReception:
        """See OfdmReceiver.ofdm."""
        return OfdmReception(**self._call("ofdm", {"y": y, **fields}))

    def pusch(self, y: ArrayLike, **fields: Any) -> OfdmReception:
        """See OfdmReceiver.pusch."""
        return OfdmReception(**self._call("pusch", {"y": y, **fields}))

    def uplink(
        self, y: ArrayLike, *, grants: Sequence[Mapping[str, Any]] | str, **fields: Any
    ) -> UplinkReception:
        """See OfdmReceiver.uplink."""
        found = call_uplink(self._connection, y, grants, fields, self._max_request_bytes)
        return UplinkReception(**found)

    def _call(self, operation: str, fields: dict[str, Any]) -> dict[str, Any]:
        for name, value in fields.items():
            if name == "outputs":
                fields[name] = ",".join(choices(name, value, OUTPUTS.get(operation, ALL_OUTPUTS)))
            elif name == "modulation" and isinstance(value, list | tuple | np.ndarray):
                fields[name] = ",".join(map(str, value))
            elif name == "thresholds" and value is not None:
                fields[name] = numeric_array(name, value, finite=False)
            elif name in BLOCK_ARRAYS or not isinstance(value, str | None):
                fields[name] = numeric_array(name, value)
        if operation not in ("ofdm", "pusch"):
            if fields.get("model") is None:
                fields["model"] = self._model or self._default_name
            if fields.get("version") is None:
                fields["version"] = self._pins.get(fields["model"])
        first = next(iter(fields))
        if choice("encoding", fields.get("encoding") or "offset", WIDEBAND_ENCODINGS) == PACKED:
            batched = fields[first].ndim == 3
        else:
            batched = Samples.read(first, fields[first]).batched
        arrays = [fields[name] for name in BLOCK_ARRAYS if name in fields]
        numbers = [fields[name] for name in PER_BLOCK_NUMBERS if name in fields]
        whole = fields[first].shape[:1]
        aligned = all(array.shape[:1] == whole for array in arrays) and all(
            np.shape(number) in ((), whole) for number in numbers
        )
        if not (batched and aligned):
            return self._connection.call(operation, fields)  # the server names any mismatch
        block_bytes = sum(array[0].nbytes for array in arrays)
        parts = even_slices(0, whole[0], self._max_request_bytes // block_bytes)
        return self._call_in_parts(operation, fields, parts)

    def _call_in_parts(
        self, operation: str, fields: dict[str, Any], parts: list[slice]
    ) -> dict[str, Any]:
        sliced = [
            name for name in (*BLOCK_ARRAYS, *PER_BLOCK_NUMBERS) if np.ndim(fields.get(name, 0))
        ]
        replies: list[dict[str, Any]] = []
        while parts:
            part = parts[0]
            try:
                piece = {name: fields[name][part] for name in sliced}
                if operation == "pusch" and part.start:
                    piece["slot_number"] = later_slot(fields, part.start)
                replies.append(self._connection.call(operation, {**fields, **piece}))
            except TooLargeError:
                # This server's limits are lower than the defaults.
                if (half := (part.stop - part.start) // 2) == 0:
                    raise
                parts = even_slices(part.start, parts[-1].stop, half)
                continue
            # A reload between parts must not mix two versions in one result.
            fields["version"] = replies[0]["version"]
            if "model" in fields:
                fields["model"] = replies[0]["model"]
            parts = parts[1:]
        return _join(replies)


def _join(replies: list[dict[str, Any]]) -> dict[str, Any]:
    joined = dict(replies[0])
    if len(replies) == 1:
        return joined
    for name, value in joined.items():
        column = [reply[name] for reply in replies]
        if isinstance(value, np.ndarray):
            joined[name] = np.concatenate(column)
        elif name == "warnings":
            joined[name] = one_of_each_kind(warning for part in column for warning in part)
        elif name == "method":
            joined[name] = ",".join(sorted({*",".join(column).split(",")}, reverse=True))
        elif name == "h_error_var":
            joined[name] = float(np.average(column, weights=[len(r["h"]) for r in replies]))
    return joined
