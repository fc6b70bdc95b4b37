"""What a comparison has found: its tables, and the lines that it prints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fewbit_rx.errors import printable
from fewbit_training.evaluation.curves import row_of
from fewbit_training.evaluation.figures import Panel
from fewbit_training.evaluation.points import Point, needed_snr_db
from fewbit_training.evaluation.tables import Row

INVERTED_BER = 0.6  # guessing gives 0.5


@dataclass(frozen=True)
class Comparison:
    """The rows of nmse.csv, ber.csv or bler.csv by that name, and those of summary.csv."""

    tables: dict[str, list[Row]]
    summary: list[Row]

    @classmethod
    def of(cls, curves: Mapping[Panel, Sequence[Point]], targets: Mapping[str, float]) -> Self:
        """An NMSE's target is in dB."""
        tables, summary = dict[str, list[Row]](), list[Row]()
        for panel, points in curves.items():
            sizes: dict[str, float | None] = {"users": panel.users, "adc_bits": panel.adc_bits}
            sizes |= {"code_rate": panel.code_rate} if panel.metric == "bler" else {}
            tables[panel.metric] = [
                sizes | dict(row_of(panel, p)) | {"us_a_vector": _microseconds([p])} for p in points
            ]
            for method in panel.methods:
                own = [point for point in points if point.method == method]
                summary.append(_needs(panel, own, targets[panel.metric]))
        return cls(tables, summary)

    def __str__(self) -> str:
        lines, width = [], max(len(printable(row["method"])) for row in self.summary)
        for metric in self.tables:
            rows = [row for row in self.summary if row["metric"] == metric]
            target = f"{rows[0]['target']:g}" + " dB" * (metric == "nmse")
            lines.append(
                f"{'':{width}}  {'us a vector':>11}  SNR in dB for {metric} {target} (95%)"
            )
            lines += [
                f"{printable(row['method']):{width}}  {row['us_a_vector']:11.2f}  {_in_words(row)}"
                for row in rows
            ]
        return "\n".join(lines)


def _microseconds(points: Sequence[Point]) -> float:
    return 1e6 * float(np.median([point.seconds or 0 for point in points]))


def _needs(panel: Panel, points: Sequence[Point], target: float) -> Row:
    level = 10 ** (target / 10) if panel.metric == "nmse" else target
    snr_db, low, high = needed_snr_db(points, level)
    note, values = "", [point.value or point.high for point in points]
    if panel.metric == "ber" and values[-1] > INVERTED_BER:
        note = "most bits are wrong: a positive LLR must favour 0"
    elif snr_db is None and values[0] <= level:
        note = f"below {points[0].snr_db:g}"
    elif snr_db is None and points[-1].value is None:
        note = "too few blocks to tell"
    elif snr_db is None:
        note = f"not reached by {points[-1].snr_db:g}"
    return {"metric": panel.metric, "target": target, "method": points[0].method} | {
        "snr_db": snr_db,
        "ci_low": None if snr_db is None else low,
        "ci_high": None if snr_db is None else high,
        "us_a_vector": _microseconds(points),
        "note": note,
    }


def _in_words(row: Row) -> str:
    if row["note"]:
        return str(row["note"])
    low, high = ("?" if row[end] is None else f"{row[end]:.1f}" for end in ("ci_low", "ci_high"))
    return f"{row['snr_db']:.1f} ({low} to {high})"
