"""Pictures of decoded grants: each user over time, and each user against the bits."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fewbit_rx.files import save_figure
from fewbit_rx.recordings.nr.pipeline import User
from fewbit_rx.recordings.nr.sink.tally import MEASUREMENTS, GrantHistory, Run, UserTally

MOST_USERS = 8  # those with the most blocks


def plot_history(path: Path, history: GrantHistory, users: Mapping[User, UserTally]) -> None:
    figure = Figure(figsize=(9, 8.5), layout="constrained")
    blers, *panels = figure.subplots(1 + len(MEASUREMENTS), sharex=True, squeeze=False)[:, 0]
    for number, user in enumerate(_busiest(users)):
        seconds, ours, theirs = users[user].errors.means
        blers.plot(
            1e3 * seconds, ours, "o-", color=f"C{number}", markersize=4, label=f"rnti {user}"
        )
        if users[user].theirs.blocks:
            blers.plot(1e3 * seconds, theirs, "s--", color=f"C{number}", markerfacecolor="none")
        failed, seconds, *measured = np.reshape(history.points[user], (-1, 2 + len(panels))).T
        for panel, values in zip(panels, measured, strict=True):
            panel.plot(1e3 * seconds, values, ".-", color=f"C{number}", linewidth=0.6)
        panels[0].plot(1e3 * seconds[failed > 0], measured[0][failed > 0], "kx")
    if any(user.theirs.blocks for user in users.values()):
        blers.plot([], [], "ko-", markersize=4, label="fewbit-rx")
        blers.plot([], [], "ks--", markerfacecolor="none", label="base station")
    blers.plot([], [], "kx", label="CRC failed")
    blers.set_ylim(-0.05, 1.05)
    labels = ("BLER of first transmissions", *MEASUREMENTS.values())
    for panel, label in zip((blers, *panels), labels, strict=True):
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
    panels[-1].set_xlabel("time in the recording (ms)")
    figure.legend(*blers.get_legend_handles_labels(), loc="outside right upper")
    save_figure(figure, path)


def plot_depths(path: Path, runs: Sequence[Run]) -> None:
    """`runs` are pairs: each depth with the conventional receiver, and then with ours."""
    users = _busiest(runs[0].users)
    depths = [str(run.quantizer.bits or "full") for run in runs[::2]]
    figure = Figure(figsize=(max(5, 1 + 2.3 * len(users)), 5.2), layout="constrained")
    blers, sinrs = figure.subplots(2, len(users), sharex=True, sharey="row", squeeze=False)
    styles = {
        "conventional (rounds=0)": ("C1s--", runs[::2]),
        "fewbit-rx": ("C0o-", runs[1::2]),
    }
    for rnti, bler, sinr in zip(users, blers, sinrs, strict=True):
        for label, (style, own) in styles.items():
            tallies = [run.users[rnti] for run in own]
            shares = np.array([user.ours.first_bler for user in tallies])
            reach = abs(np.transpose([user.ours.interval for user in tallies]) - shares)
            bler.errorbar(depths, shares, reach, fmt=style, elinewidth=0.6, label=label)
            sinr.plot(depths, [user.sinr_db.value for user in tallies], style)
        bler.set(title=f"rnti {rnti}, {tallies[0].ours.blocks} blocks", ylim=(-0.05, 1.05))
        sinr.set_xlabel(runs[0].quantizer.label)
        bler.grid(alpha=0.3)
        sinr.grid(alpha=0.3)
    blers[0].set_ylabel("BLER of first transmissions")
    sinrs[0].set_ylabel("median SINR (dB)")
    figure.legend(*blers[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save_figure(figure, path)


def _busiest(users: Mapping[User, UserTally]) -> list[User]:
    return sorted(sorted(users, key=lambda rnti: -users[rnti].ours.blocks)[:MOST_USERS])
