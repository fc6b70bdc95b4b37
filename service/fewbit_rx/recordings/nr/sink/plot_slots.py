"""A picture of received slots: each user's constellation, channel and SINR."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fewbit_rx.files import save_figure
from fewbit_rx.nr.pusch import Pusch
from fewbit_rx.phy.constellations import Constellation
from fewbit_rx.recordings.nr.sink.tally import SlotHistory

MOST_POINTS = 3500
MOST_SLOTS = 2000


def plot_slots(
    path: Path, history: SlotHistory, pusch: Pusch, constellations: Sequence[Constellation]
) -> None:
    users, sinr_db = len(constellations), np.concatenate(history.sinr_db)
    rows, columns = -(-users // 4), min(users, 4)
    figure = Figure(figsize=(10.4, 2.7 * rows + 3.5), layout="constrained")
    upper, lower = figure.subfigures(2, 1, False, height_ratios=[2.7 * rows + 0.3, 3.2])[:, 0]
    upper.suptitle("Equalized symbols of the first slot")
    for user, constellation in enumerate(constellations):
        title = f"port {pusch.dmrs_ports[user]}, {constellation.name}: {sinr_db[0, user]:.1f} dB"
        axes = upper.add_subplot(rows, columns, user + 1, aspect="equal", title=title)
        points = history.first["equalized"][user]
        points = points[:: -(-len(points) // MOST_POINTS)]
        axes.plot(points.real, points.imag, ".", markersize=2, alpha=0.5, color=f"C{user}")
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))

    channel, over_time = lower.subplots(1, 2)
    megahertz = pusch.frame().subcarriers * pusch.subcarrier_spacing_khz / 1e3
    gain_db = 20 * np.log10(abs(history.first["h"]) + 1e-3)
    mean_db = 10 * np.log10(np.mean(10 ** (gain_db / 10), axis=0))
    slots = np.arange(0, len(sinr_db), -(-len(sinr_db) // MOST_SLOTS))
    for user in range(users):
        channel.plot(megahertz, mean_db[user], color=f"C{user}")
        channel.plot(megahertz, gain_db[0, user], color=f"C{user}", linewidth=0.6, alpha=0.5)
        over_time.plot(slots, sinr_db[slots, user], ".-", color=f"C{user}", linewidth=0.8)
    channel.set(
        title="Channel: the antennas' mean, and the first (thin)", xlabel="MHz", ylabel="dB"
    )
    channel.set_ylim(mean_db.min() - 12, mean_db.max() + 7)
    over_time.set(title="Each user's SINR", xlabel="slot received", ylabel="dB")
    over_time.locator_params("x", integer=True, min_n_ticks=1)
    if history.crc_ok and not (passed := np.concatenate(history.crc_ok)[slots]).all():
        failed = slots[np.nonzero(~passed)[0]]
        over_time.plot(failed, sinr_db[slots][~passed], "kx", label="CRC failed")
        over_time.legend()
    save_figure(figure, path)
