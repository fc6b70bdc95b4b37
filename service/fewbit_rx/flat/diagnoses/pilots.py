"""Pilot samples that are not those of the stated pilot."""

import contextlib
from collections.abc import Iterator
from functools import cache

import numpy as np

from fewbit_rx.errors import FewbitError, quoted
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.bussgang import efficiency
from fewbit_rx.phy.statistics import correlation
from fewbit_rx.runtime.diagnoses import IQ_SWAP
from fewbit_rx.runtime.manifest import PILOT_KINDS
from fewbit_rx.runtime.model import Model, find_models

LEAD = 15  # nats by which a rival must beat the stated pilot, and as many again for each 8 blocks
NO_PILOT = (
    "pilot: the pilot does not show in the samples, so the result is noise. The users sent "
    "nothing, or a pilot that no model here has"
)


@cache
def _shipped_pilots() -> dict[tuple[str, str], Array]:
    pilots: dict[tuple[str, str], Array] = {}
    with contextlib.suppress(FewbitError, OSError, ValueError):  # they only add hypotheses
        for name, folder in find_models().items():
            pilots |= {(name, kind): np.load(folder / f"pilot-{kind}.npy") for kind in PILOT_KINDS}
    return pilots


def rival_pilots(pilot: Array, model: Model | None = None) -> Iterator[tuple[str, Array]]:
    """What else the users may have sent, each with the warning that says so. Likeliest first."""
    yield IQ_SWAP.format("the pilot"), pilot.conj()
    own = {(model.name, kind): sent for kind, sent in model.pilots.items()} if model else {}
    seen = [pilot]
    for (name, kind), sent in [*own.items(), *_shipped_pilots().items()]:
        if not any(np.array_equal(sent, other) for other in seen):
            seen.append(sent)
            whose = f"for {len(sent)} users" if kind == "dft" else f"of model {quoted(name)}"
            yield f"pilot: the users sent another pilot, the {kind} one {whose}", sent


def diagnose_pilot(model: Model, pilot: Array, codes: Array, noise_var: Array) -> list[str]:
    """codes [B, N, T, 2]: the pilot's times of a few blocks, and any data times after them."""
    (users, length), span = pilot.shape, correlation.pilot_span(pilot)
    if length < users + 2:
        return []
    samples = correlation.centred(codes) if codes.shape[2] > length else _about_zero(codes, model)
    antennas, lead = correlation.independent_antennas(samples), LEAD * (1 + len(codes) / 8)

    def weigh(span: Array) -> tuple[float, float]:
        """The evidence, and the share outside the span over what chance leaves there."""
        share = correlation.share_in_span(samples[:, :, : len(span)], span)
        outside = (1 - share.mean()) / (1 - span.shape[1] / len(span))
        return float(correlation.evidence(share, span, antennas).sum()), float(outside)

    stated, unexplained = weigh(span)
    if unexplained < 1.15 * (1 - efficiency(model.bits)):  # all that the ADC leaves
        return []
    rivals = [
        (*weigh(correlation.pilot_span(sent)), warning)
        for warning, sent in rival_pilots(pilot, model)
        if sent.shape[1] <= samples.shape[2]
    ]
    if samples.shape[2] > length + 1:
        rivals.append(_best_shift(samples, span, antennas))
    rivals = [r for r in rivals if r[0] > 1.25 * stated + lead and r[1] < 0.97 * unexplained]
    if rivals:
        return [min(rivals, key=lambda rival: rival[1])[2]]

    signal = efficiency(model.bits) * users / (users + noise_var)
    promised = correlation.evidence(signal + (1 - signal) * users / length, span, antennas).sum()
    if promised < 4 * lead or stated > min(0.1 * promised, lead):
        return []
    level = correlation.whitened(samples)[:, :, :length]  # an interferer may have hidden it
    share, antennas = (
        correlation.share_in_span(level, span),
        correlation.independent_antennas(level),
    )
    return [] if correlation.evidence(share, span, antennas).sum() > lead else [NO_PILOT]


def _about_zero(codes: Array, model: Model) -> Array:
    """A pilot alone has a mean of its own, which must stay."""
    return np.asarray((codes - np.float32(2**model.bits - 1) / 2).view(np.complex64)[..., 0])


def _best_shift(samples: Array, span: Array, antennas: Array) -> tuple[float, float, str]:
    """A block that starts late holds most of its pilot if it is read round in a circle."""
    length, total = len(span), samples.shape[2]
    around = np.concatenate([samples, samples[:, :, : length - 1]], axis=2)
    shares = np.stack([correlation.sliding_share(block, span) for block in around])
    nats = correlation.evidence(shares, span, antennas[:, None]).sum(axis=0)
    shift = int(nats.argmax())
    outside = (1 - shares[:, shift].mean()) / (1 - span.shape[1] / length)
    place = f"{shift} symbol times after" if 2 * shift < total else f"{total - shift} times before"
    # So many positions give chance more tries.
    return (
        float(nats[shift] - 2 * np.log(total)),
        float(outside),
        f"start: the blocks are misaligned: the pilot begins {place} the start of y_pilot",
    )
