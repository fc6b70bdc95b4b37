"""From the arguments of `compare` to the link that they describe."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fewbit_rx import Receiver
from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.adc import UNIT_STEP
from fewbit_rx.runtime.inputs.checks import choice, numeric_array, one_of, refuse
from fewbit_rx.runtime.manifest import read_folder
from fewbit_rx.runtime.model import DEFAULT_MODEL, find_models
from fewbit_rx.sim.troubles import Troubles
from fewbit_training.channels import load_positions
from fewbit_training.evaluation.figures import Panel
from fewbit_training.evaluation.trials import CHANNEL_MODELS, PILOTS, pilot_named

MOST_USERS, MOST_SNRS, LARGEST_SNR_DB = 256, 200, 100
# A user that sends no data has no bits to count.
TROUBLES = tuple(each.name for each in fields(Troubles) if each.name != "silent_users")
LISTS = ("interferers_db", "interfering")  # in text, their numbers are joined by colons


def read_snrs(snr_db: str | float | Sequence[float]) -> tuple[float, ...]:
    """Numbers, or a text such as "-5,0,5" or "-5:10:2.5", whose last number is the step."""
    expected = f"expected up to {MOST_SNRS} SNRs in dB, such as -5,0,5 or -5:10:2.5"
    values: Any = snr_db
    if isinstance(snr_db, str):
        try:
            values = [float(part) for part in snr_db.replace(":", ",").split(",")]
            if ":" in snr_db:
                first, last, step = values
                count = min(int((last - first) / step + 1e-9) + 1, MOST_SNRS + 1)
                values = first + step * np.arange(count)
        except (ValueError, ArithmeticError):
            raise refuse("snr_db", f"is {quoted(snr_db)}; {expected}") from None
    found = np.unique(numeric_array("snr_db", values).astype(float).round(6))
    if len(found) > MOST_SNRS or abs(found).max() > LARGEST_SNR_DB:
        raise refuse("snr_db", f"has {len(found)} values, up to {abs(found).max():g}; {expected}")
    return tuple(found.tolist())


def read_troubles(given: str | Mapping[str, Any] | Troubles | None) -> Troubles | None:
    """A text is such as "cfo=0.004,phase_noise=1"."""
    if not given:
        return None
    if isinstance(given, Troubles):
        given = {name: value for name, value in vars(given).items() if value or name in TROUBLES}
    elif isinstance(given, str):
        given = {k.strip(): v for k, _, v in (part.partition("=") for part in given.split(","))}
    found: dict[str, Any] = {}
    for stated, value in given.items():
        name = choice("troubles", stated, TROUBLES)
        try:
            parts = value.split(":") if isinstance(value, str) else np.ravel(value)
            numbers = tuple(float(part) for part in parts if part is not None)
        except (ValueError, TypeError):
            numbers = (np.nan,)
        due = {"interferers_db": len(numbers), "interfering": 2}.get(name, int(value is not None))
        if len(numbers) != due or not np.isfinite(numbers).all():
            raise refuse(
                "troubles",
                f"has {name}={quoted(value)}; expected as in cfo=0.004,interfering=0:0.5",
            )
        if numbers or name in LISTS:
            found[name] = numbers if name in LISTS else numbers[0]
    return Troubles(**found)


def choose_model(
    model: str | None, models: Path | None, users: int | None, adc_bits: int | None
) -> tuple[str, Receiver | None]:
    """The one that is named, or else the smallest with room for the users, if there is one."""
    if model is None and (users or adc_bits or models):
        folders = {name: read_folder(path)[0] for name, path in find_models(models).items()}
        fitting = [
            (each.users, each.bits, name)
            for name, each in folders.items()
            if each.users >= (users or 1) and each.bits == (adc_bits or each.bits)
        ]
        if not fitting:
            return "", None
        model = min(fitting)[2]
    receiver = Receiver.load(model := model or DEFAULT_MODEL, models)
    if (users or 1) > receiver.users or adc_bits not in (None, receiver.bits):
        raise InvalidInputError(
            f"model {model} is for up to {receiver.users} users at {receiver.bits} bits; leave it "
            "out, and one is chosen that fits"
        )
    return model, receiver


def with_link(
    panel: Panel, receiver: Receiver | None, pilot: str | Path | None, channel: str | Path
) -> tuple[Panel, Path | None]:
    """The panel with its sizes, pilot and channel settled, and the file of its channels."""
    users = panel.users or (receiver and receiver.users)
    if pilot is None:
        pilot = "learned" if receiver else "dft"
    elif Path(pilot).suffix:
        if (rows := len(pilot_named(pilot := str(pilot), receiver))) != users:
            raise refuse("pilot", f"has {rows} users, but users is {users}")
    elif (pilot := choice("pilot", pilot, PILOTS)) == "learned" and not receiver:
        raise refuse("pilot", "is learned, but no model fits these users and bits")
    users = one_of("users", users, range(1, MOST_USERS + 1))
    bits = one_of("adc_bits", panel.adc_bits or (receiver.bits if receiver else 1), UNIT_STEP)
    file = Path(channel) if Path(channel).suffix else None
    most = load_positions(file).shape if file else (users, panel.antennas)
    if not (users <= panel.antennas <= most[1] and users <= most[0]):
        limits = f", and {file} has {most[0]} positions on {most[1]} antennas" * bool(file)
        raise refuse("antennas", f"is {panel.antennas}, for {users} users{limits}")
    kind = "measured" if file else choice("channel", channel, CHANNEL_MODELS)
    return replace(panel, users=users, adc_bits=bits, pilot=pilot, channel=kind), file
