"""The curves of an accuracy run, and the pictures of the paper's building blocks."""

from collections.abc import Mapping, Sequence
from itertools import cycle, takewhile
from pathlib import Path

import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure

from fewbit_rx import Receiver
from fewbit_rx.files import PICTURE_DPI, atomic_file
from fewbit_rx.phy.constellations import CONSTELLATIONS
from fewbit_training.evaluation.figures import RETRAINED, Panel
from fewbit_training.evaluation.points import Point
from fewbit_training.networks.soft_quantizer import soft_bounds, staircase

FEWEST_ERRORS = 4  # with fewer, a rate is uncertain by over a factor of three
PAPER_INCHES, PAPER_DPI = (4.6, 3.6), 200
Style = tuple[str, str, str]  # colour, marker and line
STYLES = {
    "BZF": ("tab:olive", "x", "--"),
    "BMMSE": ("tab:green", "s", "--"),
    "BWZF": ("tab:brown", "+", "--"),
    "SVM": ("tab:pink", "d", "--"),
    "DNN": ("tab:pink", "d", "--"),
    "Sionna LMMSE": ("tab:cyan", "1", "-."),
    "Sionna EP": ("tab:purple", "2", "-."),
    "B-DetNet": ("tab:orange", "^", "-"),
    "FBM-CENet, DFT pilot": ("tab:orange", "^", "-"),
    "FBM-CENet": ("tab:blue", "o", "-"),
    "FBM-DetNet": ("tab:blue", "o", "-"),
    RETRAINED: ("deepskyblue", "v", "-"),
    "P-DetNet": ("tab:red", "D", "-"),
    "/estimate": ("tab:red", "D", "-"),
    "/receive": ("tab:purple", "s", "-"),
    "/receive, SNR unknown": ("tab:orange", "x", "--"),
    "/receive, impairments=none": ("tab:orange", "x", "--"),
    "/receive, without the fault": ("black", ".", ":"),
    "P-DetNet, true channel": ("tab:green", ".", "-."),
    "EP, true channel": ("0.5", "*", ":"),
    "EP": ("black", ".", ":"),
    "ML": ("0.5", "*", ":"),
}
LABELS = {"nmse": "NMSE (dB)", "ber": "bit error rate", "bler": "block error rate"}


def save(figure: Figure, path: Path, dpi: int = PICTURE_DPI) -> None:
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=dpi)


def plot_curves(panels: Mapping[Panel, Sequence[Point]]) -> Figure:
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(9, 4.4 * columns), 3.9 * rows + 0.7), layout="constrained")
    handles: dict[str, Artist] = {}
    for index, (panel, points) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index, xlabel="SNR (dB)")
        axes.set_title(panel.title, fontsize=10, parse_math=False)
        axes.set(ylabel=LABELS[panel.metric], yscale="linear" if panel.metric == "nmse" else "log")
        axes.grid(alpha=0.3)
        for method in panel.methods:
            own = [point for point in points if point.method == method]
            draw_curve(axes, own, STYLES[method], in_db=panel.metric == "nmse")
        handles |= {name: h for h, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(handles=handles.values(), loc="outside lower center", ncols=min(6, 2 * columns))
    return figure


def plot_for_a_paper(panel: Panel, points: Sequence[Point]) -> Figure:
    """One column of a journal wide. Markers and dashes tell the curves apart in grey too."""
    figure = Figure(figsize=PAPER_INCHES, layout="constrained")
    axes, in_db = figure.subplots(), panel.metric == "nmse"
    axes.set(xlabel="SNR (dB)", ylabel=LABELS[panel.metric], yscale="linear" if in_db else "log")
    axes.set_title(panel.title, fontsize=9, parse_math=False)
    axes.grid(which="both", alpha=0.25)
    styles = zip(cycle(TABLEAU_COLORS), cycle("os^Dv<>Px"), cycle(("-", "--", "-.", ":")))
    lines = [
        draw_curve(axes, [p for p in points if p.method == method], style, in_db)
        for method, style in zip(panel.methods, styles, strict=False)
    ]
    if not (in_db or any((p.errors or 0) >= FEWEST_ERRORS for p in points)):
        axes.set_ylim(min(p.high for p in points) / 10, 1)
    # A user's names are plain text, and may start with the underscore that would hide them.
    legend = axes.legend(lines, ["" for _ in lines], fontsize=8)
    for text, method in zip(legend.get_texts(), panel.methods, strict=True):
        text.set(text=method, parse_math=False)
    return figure


def draw_curve(axes: Axes, points: Sequence[Point], style: Style, in_db: bool = False) -> Artist:
    """A curve with its 95% intervals. It ends where too few errors are left to place a point."""
    colour, marker, line = style
    shown = [*takewhile(lambda p: p.errors is None or p.errors >= FEWEST_ERRORS, points)]
    snr_db = [point.snr_db for point in shown]
    table = np.array([[p.value, p.low, p.high] for p in shown], float).reshape(-1, 3).T
    value, low, high = 10 * np.log10(table) if in_db else table
    label = points[0].method
    axes.vlines(snr_db, low, high, color=colour, alpha=0.45, linewidth=1)
    return axes.plot(
        snr_db, value, color=colour, marker=marker, ls=line, ms=4, lw=1.2, label=label
    )[0]


def plot_soft_quantizer() -> Figure:
    figure, r = Figure(figsize=(11, 3.4), layout="constrained"), torch.linspace(-2, 2, 4001)
    panels, step = figure.subplots(1, 3), torch.tensor(1.0)
    for c1 in (0.01, 0.05):
        width = torch.tensor(c1)
        curves = (staircase(r, 2, step, width), *soft_bounds(r, 2, step, width, 1000))
        for axes, curve, title in zip(panels, curves, ("q(r)", "q_up(r)", "q_low(r)"), strict=True):
            axes.plot(r, curve, label=f"c1 = {c1}")
            axes.set(title=title, xlabel="r")
            axes.grid(visible=True, alpha=0.3)
    for axes in panels[1:]:
        axes.set_yscale("symlog", linthresh=2)
    panels[0].legend()
    figure.suptitle("The soft quantizer: 2 bits, Δ = 1, c2 = 1000")
    return figure


def plot_projector() -> Figure:
    figure, x = Figure(figsize=(9, 3.4), layout="constrained"), torch.linspace(-1.5, 1.5, 1001)
    for axes, name in zip(figure.subplots(1, 2), ("qpsk", "16qam"), strict=True):
        depth, spacing = CONSTELLATIONS[name].bits_per_axis, CONSTELLATIONS[name].spacing
        for width in (0.05, 0.15, 0.3):
            axes.plot(x, staircase(x, depth, spacing, torch.tensor(width)), label=f"t = {width}")
        axes.set(title=f"The projector ψ, {name}", xlabel="x")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def plot_pilot(receiver: Receiver) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(f"The pilots of {receiver.name}")
    for row, kind in zip(figure.subplots(2, 2), ("dft", "learned"), strict=True):
        pilot = receiver.pilot(kind).pilot
        pictures = [(abs(pilot), "magnitude", "viridis", 0, 2)]
        pictures.append((np.degrees(np.angle(pilot)), "phase (degrees)", "twilight", -180, 180))
        for axes, (values, label, colours, low, high) in zip(row, pictures, strict=True):
            figure.colorbar(axes.imshow(values, colours, vmin=low, vmax=high, aspect="auto"))
            axes.set(title=f"{kind}: {label}", xlabel="symbol time", ylabel="user")
            axes.locator_params(integer=True)
    return figure
