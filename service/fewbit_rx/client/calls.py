"""The Client: it pins versions, and splits long batches."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fewbit_rx.client import batches
from fewbit_rx.client.connection import Connection
from fewbit_rx.nr.schedule import listed_grants
from fewbit_rx.runtime.inputs.checks import choices, numeric_array
from fewbit_rx.runtime.outputs import FLAT_OUTPUTS, OFDM_OUTPUTS, UPLINK_OUTPUTS
from fewbit_rx.runtime.results import (
    Detection,
    Estimate,
    OfdmReception,
    Pilot,
    Reception,
    UplinkReception,
)

OUTPUTS = {
    "ofdm": OFDM_OUTPUTS,
    "pusch": OFDM_OUTPUTS,
    "uplink": UPLINK_OUTPUTS,
}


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

    def estimate(self, y: ArrayLike, **options: Any) -> Estimate:
        """See Receiver.estimate."""
        return Estimate(**self._call("estimate", {"y": y, **options}))

    def detect(self, y: ArrayLike, h: ArrayLike, **options: Any) -> Detection:
        """See Receiver.detect."""
        if options.get("version") is None and options.get("method") == "ep":
            options["method"] = "EP"  # beside a pinned version, "ep" would be an estimate's method
        return Detection(**self._call("detect", {"y": y, "h": h, **options}))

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
        self,
        y: ArrayLike | None = None,
        *,
        grants: Sequence[Mapping[str, Any]] | str,
        **fields: Any,
    ) -> UplinkReception:
        """See OfdmReceiver.uplink."""
        fields["outputs"] = fields.get("outputs") or None
        if y is not None or fields.get("grid") is None:
            fields["y"] = y
        arrays = {n: v for n in ("grid", "exponents") if (v := fields.pop(n, None)) is not None}
        return UplinkReception(**self._call("uplink", {**arrays, **fields, "grants": grants}))

    def _call(self, operation: str, fields: dict[str, Any]) -> dict[str, Any]:
        fields = {k: v for k, v in fields.items() if v is not None or k in batches.BLOCK_ARRAYS}
        for name, value in fields.items():
            if name == "grants":
                fields[name] = listed_grants(value)
            elif name == "outputs":
                fields[name] = ",".join(choices(name, value, OUTPUTS.get(operation, FLAT_OUTPUTS)))
            elif name == "modulation" and isinstance(value, list | tuple | np.ndarray):
                fields[name] = ",".join(map(str, value))
            elif name == "thresholds":
                fields[name] = numeric_array(name, value, finite=False)
            elif name in batches.BLOCK_ARRAYS or not isinstance(value, str):
                fields[name] = numeric_array(name, value)
        if operation not in batches.WIDEBAND:
            if fields.get("model") is None:
                fields["model"] = self._model or self._default_name
            if fields.get("version") is None:
                fields["version"] = self._pins.get(fields["model"])
        return batches.call(self._connection, operation, fields, self._max_request_bytes)
