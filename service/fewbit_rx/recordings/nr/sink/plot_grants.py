"""Pictures of decoded grants: each user over time, and each user against the ADC's resolution."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fewbit_rx.files import save_figure
from fewbit_rx.recordings.nr.sink.tally import MEASUREMENTS, GrantHistory, Run, UserTally

MOST_USERS = 8  # those with the most blocks


def plot_history(
    path: Path, history: GrantHistory, users: Mapping[int, UserTally], rate: float
) -> None:
    """`rate` is the file's, in samples a second."""
    figure = Figure(figsize=(9, 7), layout="constrained")
    panels = figure.subplots(len(MEASUREMENTS), sharex=True, squeeze=False)[:, 0]
    for rnti in _busiest(users):
        failed, positions, *measured = np.reshape(history.points[rnti], (-1, 2 + len(panels))).T
        times = 1e3 * positions / rate
        for panel, values in zip(panels, measured, strict=True):
            panel.plot(times, values, ".-", linewidth=0.6, label=f"rnti {rnti}")
        panels[0].plot(times[failed > 0], measured[0][failed > 0], "kx")
    panels[0].plot([], [], "kx", label="CRC failed")
    for panel, label in zip(panels, MEASUREMENTS.values(), strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel("time in the recording (ms)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    save_figure(figure, path)


def plot_depths(path: Path, runs: Sequence[Run]) -> None:
    """`runs` are pairs: each ADC with the conventional receiver, and then with ours."""
    users, depths = _busiest(runs[0].users), [str(run.adc_bits or "full") for run in runs[::2]]
    figure = Figure(figsize=(max(5, 1 + 2.3 * len(users)), 5.2), layout="constrained")
    blers, sinrs = figure.subplots(2, len(users), sharex=True, sharey="row", squeeze=False)
    styles = {
        "conventional (rounds=0)": ("C1s--", runs[::2]),
        "fewbit-rx": ("C0o-", runs[1::2]),
    }
    for rnti, bler, sinr in zip(users, blers, sinrs, strict=True):
        for label, (style, own) in styles.items():
            tallies = [run.users[rnti] for run in own]
            bler.plot(depths, [user.first_bler for user in tallies], style, label=label)
            sinr.plot(depths, [user.sinr_db.value for user in tallies], style)
        bler.set(title=f"rnti {rnti}, {tallies[0].blocks} blocks", ylim=(-0.05, 1.05))
        sinr.set_xlabel("ADC bits")
        bler.grid(alpha=0.3)
        sinr.grid(alpha=0.3)
    blers[0].set_ylabel("BLER of first transmissions")
    sinrs[0].set_ylabel("median SINR (dB)")
    figure.legend(*blers[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save_figure(figure, path)


def _busiest(users: Mapping[int, UserTally]) -> list[int]:
    return sorted(sorted(users, key=lambda rnti: -users[rnti].blocks)[:MOST_USERS])
