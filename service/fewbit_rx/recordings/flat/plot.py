"""A picture of a reception: what an engineer looks at first on a bad capture."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from fewbit_rx.files import save_figure
from fewbit_rx.phy.adc import UNIT_STEP, quantize
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_rx.phy.statistics import correlation
from fewbit_rx.recordings.codes import offset_codes
from fewbit_rx.recordings.flat.batches import Summary
from fewbit_rx.recordings.flat.damaged_blocks import some_values
from fewbit_rx.recordings.flat.recording import Recording
from fewbit_rx.runtime.inputs.conditions import stated_step
from fewbit_rx.runtime.inputs.samples import Samples

MOST_POINTS = 3000
FIRST_BLOCKS = 6
MOST_BLOCKS = 2000  # of the SINR's curves


@dataclass(frozen=True)
class Capture:
    """What shows whether the recording itself is sound."""

    sinr_db: Array  # [B, K]
    opening: Array  # its first samples, [times, N, 2]
    starts: Array  # where blocks start in those
    pilot: Array  # [K, T]
    histogram: Array  # the count of each code


def plot_recording(
    path: Path,
    recording: Recording,
    summary: Summary,
    pilot: Array,
    bits: int,
    options: dict[str, Any],
) -> None:
    """`options` are those that it was received with."""
    first = np.concatenate(recording.read(slice(0, min(recording.blocks, FIRST_BLOCKS))), axis=2)
    opening, starts = recording.opening, recording.positions
    if opening is None or starts is None:
        opening = first.swapaxes(1, 2).reshape(-1, first.shape[1], 2)
        starts = np.arange(len(first)) * first.shape[2]
    snr_db, step = (np.ravel(options[n])[0] if n in options else None for n in ("snr_db", "step"))
    unit = partial(stated_step, bits, len(pilot), 1, snr_db, step)
    codes = Samples("y", first[:1], True, mid_rise=False).codes(
        options.get("encoding", "offset"), bits, unit
    )
    if (
        more := offset_codes(some_values(recording), options.get("encoding", "offset"), bits)
    ) is not None:
        codes = more
    histogram = np.bincount(codes.ravel(), minlength=2**bits)
    capture = Capture(np.concatenate(summary.sinr_db), opening, starts, pilot, histogram)
    plot_reception(path, summary.symbols, summary.h, summary.modulation, capture)


def plot_reception(
    path: Path, symbols: Array, h: Array, modulation: str, capture: Capture | None = None
) -> None:
    """symbols [B, K, T] and h [B, N, K], of the recording's first blocks."""
    users = symbols.shape[1]
    columns = min(users, 4 if users <= 16 else 8)
    heights = [2.6 * -(-users // columns) + 0.3, *[2.7] * (3 if capture else 1)]
    figure = Figure(figsize=(max(10.4, 2.6 * columns), sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    _constellations(rows[0], symbols, modulation, columns, capture)
    if capture:
        _correlation(rows[1], capture)
        _sinr_and_codes(rows[2], capture)
    _channel(rows[-1], h[0])
    save_figure(figure, path)


def _constellations(
    row: SubFigure, symbols: Array, modulation: str, columns: int, capture: Capture | None
) -> None:
    row.suptitle(f"Soft symbols ({modulation}); crosses mark the constellation")
    grid, users = np.meshgrid(*[CONSTELLATIONS[modulation].levels] * 2), symbols.shape[1]
    for user in range(users):
        sinr = f": {np.median(capture.sinr_db[:, user]):.1f} dB" if capture else ""
        axes = row.add_subplot(-(-users // columns), columns, user + 1, aspect="equal")
        points = symbols[:, user].ravel()[:MOST_POINTS]
        axes.plot(points.real, points.imag, ".", markersize=4, alpha=0.4, color=f"C{user}")
        axes.plot(*grid, "+", color="black", markersize=7, markeredgewidth=0.7)
        axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), title=f"user {user}{sinr}")


def _correlation(row: SubFigure, capture: Capture) -> None:
    span, samples = correlation.pilot_span(capture.pilot), capture.opening.swapaxes(0, 1)
    axes = row.add_subplot(xlabel="symbol time", ylabel="share of the energy", ylim=(0, 1.22))
    axes.set_title("Correlation with the pilot, at the start of the recording")
    if samples.shape[1] < len(span):
        return
    shares = correlation.sliding_share(correlation.centred(samples), span)
    starts = capture.starts[capture.starts < len(shares)]
    axes.plot(shares, linewidth=0.8)
    axes.plot(starts, shares[starts], "v", color="tab:red", label="blocks received")
    axes.axhline(span.shape[1] / len(span), color="0.4", linestyle="--", label="chance")
    axes.legend(loc="upper right", ncols=2)


def _sinr_and_codes(row: SubFigure, capture: Capture) -> None:
    blocks = np.arange(0, len(capture.sinr_db), -(-len(capture.sinr_db) // MOST_BLOCKS))
    axes = row.add_subplot(1, 2, 1, xlabel="block", ylabel="dB", title="Each user's SINR")
    axes.plot(blocks, capture.sinr_db[blocks], ".-", linewidth=0.8, markersize=3)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    codes, bits = np.arange(len(capture.histogram)), len(capture.histogram).bit_length() - 1
    gaussian = quantize(np.random.default_rng(0).standard_normal(10**5), bits, UNIT_STEP[bits])
    axes = row.add_subplot(1, 2, 2, xlabel="code", ylabel="share", title="The ADC's codes")
    axes.bar(codes, capture.histogram / max(1, capture.histogram.sum()), color="0.7")
    axes.plot(
        codes, np.bincount(gaussian) / gaussian.size, "k_", markersize=14, label="gain control"
    )
    axes.set(xticks=codes, ylim=(0, 1.3 * axes.get_ylim()[1]))
    axes.legend(loc="upper right")


def _channel(row: SubFigure, h: Array) -> None:
    row.suptitle("Channel of the first block")
    panels = [(20 * np.log10(abs(h.T) + 1e-6), "gain (dB)", "viridis", -20, 10)]
    panels.append((np.degrees(np.angle(h.T)), "phase (degrees)", "twilight", -180, 180))
    for index, (values, label, colours, low, high) in enumerate(panels, 1):
        axes = row.add_subplot(1, 2, index, xlabel="antenna", ylabel="user")
        axes.locator_params(integer=True)
        image = axes.imshow(values, colours, vmin=low, vmax=high, aspect="auto")
        row.colorbar(image, label=label)
