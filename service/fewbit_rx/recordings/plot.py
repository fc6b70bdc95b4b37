"""A picture of a reception: each user's constellation, and the channel."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fewbit_rx.files import atomic_file
from fewbit_rx.phy.arrays import Array
from fewbit_rx.phy.constellations import CONSTELLATIONS

MOST_POINTS = 3000


def plot_reception(path: Path, symbols: Array, h: Array, modulation: str) -> None:
    """symbols [B, K, T] and h [B, N, K], of the recording's first blocks."""
    users = symbols.shape[1]
    columns = min(users, 4 if users <= 16 else 8)
    rows = -(-users // columns)
    figure = Figure(figsize=(max(8, 2.6 * columns), 2.6 * rows + 3), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.6 * rows, 3])[:, 0]
    top.suptitle(f"Soft symbols ({modulation}); crosses mark the constellation")
    grid = np.meshgrid(*[CONSTELLATIONS[modulation].levels] * 2)
    for user in range(users):
        axes = top.add_subplot(rows, columns, user + 1, title=f"user {user}", aspect="equal")
        points = symbols[:, user].ravel()[:MOST_POINTS]
        axes.plot(points.real, points.imag, ".", markersize=4, alpha=0.4)
        axes.plot(*grid, "+", color="tab:red", markersize=7, markeredgewidth=0.7)
        axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
    bottom.suptitle("Channel of the first block")
    gain_db = 20 * np.log10(abs(h[0].T) + 1e-6)
    panels = [(gain_db, "gain (dB)", "viridis", -20, 10)]
    panels.append((np.degrees(np.angle(h[0].T)), "phase (degrees)", "twilight", -180, 180))
    for index, (values, label, colours, low, high) in enumerate(panels, 1):
        axes = bottom.add_subplot(1, 2, index, xlabel="antenna", ylabel="user")
        axes.locator_params(integer=True)
        image = axes.imshow(values, colours, vmin=low, vmax=high, aspect="auto")
        bottom.colorbar(image, label=label)
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=100, format=path.suffix[1:].lower())
