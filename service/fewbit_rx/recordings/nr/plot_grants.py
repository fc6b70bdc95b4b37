"""Pictures of decoded grants: each user over time, and each user against the ADC's resolution."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fewbit_rx.files import atomic_file
from fewbit_rx.recordings.nr.scheduled import Chain, Rows
from fewbit_rx.recordings.nr.tally import UserTally

MOST_USERS = 8  # those with the most blocks
MOST_POINTS = 4000  # of a user
MEASUREMENTS = {"sinr_db": "SINR (dB)", "timing_us": "timing (µs)", "cfo_hz": "CFO (Hz)"}


class History:
    """Each user's measurements. A long run keeps every second one, then every fourth, and so on."""

    def __init__(self) -> None:
        self.points: dict[int, list[list[float]]] = defaultdict(list)
        self._seen: dict[int, int] = defaultdict(int)
        self._strides: dict[int, int] = defaultdict(lambda: 1)

    def add(self, rows: Rows) -> None:
        for row, rnti in enumerate(rows["rnti"].tolist()):
            if rows["present"][row] and self._seen[rnti] % self._strides[rnti] == 0:
                failed = rows["tb_size"][row] and not rows["crc_ok"][row]
                values = (rows[name][row] for name in ("position", *MEASUREMENTS))
                self.points[rnti].append([failed, *values])
            self._seen[rnti] += 1
            if len(self.points[rnti]) == MOST_POINTS:
                self.points[rnti], self._strides[rnti] = (
                    self.points[rnti][::2],
                    2 * self._strides[rnti],
                )


def plot_history(path: Path, history: History, users: Mapping[int, UserTally], rate: float) -> None:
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
    _save(figure, path)


def plot_depths(path: Path, chains: Sequence[Chain]) -> None:
    """`chains` are pairs: each ADC with the conventional receiver, and then with ours."""
    users, depths = _busiest(chains[0].users), [str(c.adc.bits or "full") for c in chains[::2]]
    figure = Figure(figsize=(max(5, 1 + 2.3 * len(users)), 5.2), layout="constrained")
    blers, sinrs = figure.subplots(2, len(users), sharex=True, sharey="row", squeeze=False)
    styles = {
        "conventional (rounds=0)": ("C1s--", chains[::2]),
        "fewbit-rx": ("C0o-", chains[1::2]),
    }
    for rnti, bler, sinr in zip(users, blers, sinrs, strict=True):
        for label, (style, own) in styles.items():
            tallies = [chain.users[rnti] for chain in own]
            bler.plot(depths, [user.first_bler for user in tallies], style, label=label)
            sinr.plot(depths, [user.sinr_db.value for user in tallies], style)
        bler.set(title=f"rnti {rnti}, {tallies[0].blocks} blocks", ylim=(-0.05, 1.05))
        sinr.set_xlabel("ADC bits")
        bler.grid(alpha=0.3)
        sinr.grid(alpha=0.3)
    blers[0].set_ylabel("BLER of first transmissions")
    sinrs[0].set_ylabel("median SINR (dB)")
    figure.legend(*blers[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    _save(figure, path)


def _busiest(users: Mapping[int, UserTally]) -> list[int]:
    return sorted(sorted(users, key=lambda rnti: -users[rnti].blocks)[:MOST_USERS])


def _save(figure: Figure, path: Path) -> None:
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=90, format=path.suffix[1:].lower())
