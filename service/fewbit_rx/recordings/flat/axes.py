"""Which axis of a file's samples is which."""

from itertools import permutations

import numpy as np

from fewbit_rx.errors import InvalidInputError, quoted
from fewbit_rx.phy.arrays import Array, from_pairs, zeroed
from fewbit_rx.runtime.inputs.checks import numeric_array

JUDGED_BLOCKS, JUDGED_TIMES = 8, 256


def arrange(y_pilot: Array, y_data: Array, pilot: Array, axes: str | None) -> tuple[Array, Array]:
    """Both as [B, N, T, 2], without B if they have none, and without the 2 if they are complex.

    `axes` is their order in the file, in the letters B, N, T and Q (for I and Q). Without it, the
    shapes settle the order, or else the data do: they lie in the channel that the pilot shows.
    Arrays that fit no order are left as they are, for the receiver to refuse.
    """
    y_pilot, y_data = numeric_array("y_pilot", y_pilot), numeric_array("y_data", y_data)
    letters = ("BNT" if np.iscomplexobj(y_pilot) else "BNTQ")[-y_pilot.ndim :]
    if y_pilot.ndim != y_data.ndim or len(letters) != y_pilot.ndim or "N" not in letters:
        return y_pilot, y_data

    def arranged(order: str) -> tuple[Array, Array]:
        places = [order.index(letter) for letter in letters]
        return y_pilot.transpose(places), y_data.transpose(places)

    if axes is not None:
        if sorted(axes.upper()) != sorted(letters):
            raise InvalidInputError(
                f"--axes is {quoted(axes)}; expected some order of {letters}, for a y_pilot of "
                f"shape {list(y_pilot.shape)}"
            )
        return arranged(axes.upper())
    orders = [
        order
        for order in map("".join, permutations(letters))
        if _fits(order, y_pilot.shape, y_data.shape, pilot)
    ]
    if len(orders) < 2:
        return arranged(orders[0] if orders else letters)
    scores = {order: _agreement(*arranged(order), pilot) for order in orders}
    best = max(scores, key=scores.__getitem__)
    others = [order for order in orders if order != best and not _same(order, best, y_pilot.shape)]
    if not others or scores[best] > 0.03 + 3 * max(0, *(scores[order] for order in others)):
        return arranged(best)
    if letters in orders:
        return y_pilot, y_data
    raise InvalidInputError(
        f"y_pilot has shape {list(y_pilot.shape)}, and its samples do not show the order of its "
        f"axes; give --axes {' or --axes '.join(orders[:4])} (blocks, antennas, times, I and Q)"
    )


def _fits(order: str, training: tuple[int, ...], data: tuple[int, ...], pilot: Array) -> bool:
    sizes, others = dict(zip(order, training, strict=True)), dict(zip(order, data, strict=True))
    return (
        sizes == {**others, "T": pilot.shape[1]}
        and sizes["N"] >= len(pilot)
        and sizes.get("Q", 2) == 2
    )


def _same(order: str, other: str, shape: tuple[int, ...]) -> bool:
    return all(a == b or size == 1 for a, b, size in zip(order, other, shape, strict=True))


def _agreement(y_pilot: Array, y_data: Array, pilot: Array) -> float:
    """The share of the data's power, beyond chance, in the span of the least-squares channel."""
    time_axis = -1 if np.iscomplexobj(y_pilot) else -2
    parts = [y if y.ndim + time_axis == 2 else y[None] for y in (y_pilot, y_data)]
    parts = [parts[0][:JUDGED_BLOCKS], parts[1][:JUDGED_BLOCKS, :, :JUDGED_TIMES]]
    parts = [zeroed(y) for y in parts]
    samples = np.concatenate([y if time_axis == -1 else from_pairs(y) for y in parts], axis=2)
    samples = samples - samples.mean(axis=2, keepdims=True)
    (users, length), antennas = pilot.shape, samples.shape[1]
    basis = np.linalg.qr(samples[:, :, :length] @ np.linalg.pinv(pilot))[0]
    data = samples[:, :, length:]
    inside = np.sum(abs(basis.conj().mT @ data) ** 2) / (np.sum(abs(data) ** 2) + 1e-20)
    return float((inside * antennas - users) / max(antennas - users, 1))
