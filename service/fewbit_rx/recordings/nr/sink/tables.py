"""The tables that `pusch` prints at the end."""

from collections.abc import Mapping, Sequence

import numpy as np

from fewbit_rx.recordings.nr.pipeline import User
from fewbit_rx.recordings.nr.sink.tally import Run, UserTally


def user_table(users: Mapping[User, UserTally], causes: Mapping[User, str], seconds: float) -> str:
    """Throughput is over those seconds. The measurements are medians."""
    has_verdicts = any(user.theirs.blocks for user in users.values())
    rows = []
    for name, user in sorted(users.items()):
        row = {"rnti": str(name), "blocks": str(user.ours.blocks)}
        row |= {"gNB BLER": _number(user.theirs.first_bler, 3)} if has_verdicts else {}
        row |= {"BLER": _number(user.ours.first_bler, 3)}
        row |= {"rescued": str(user.rescued)} if has_verdicts else {}
        row |= {
            "after HARQ": _number(user.ours.bler, 3),
            "Mbit/s": _number(user.bits / seconds / 1e6, 3),
            "SINR dB": _number(user.sinr_db.value, 1),
            "timing us": _number(user.timing_us.value, 2),
            "CFO Hz": _number(user.cfo_hz.value, 0),
            "silent": str(user.silent),
            "not covered": str(user.not_covered),
            "cause": causes[name],
        }
        rows.append(row)
    return _aligned(rows)


def depth_table(runs: Sequence[Run], bit_rates: Sequence[float]) -> str:
    """`runs` are pairs: each depth with the conventional receiver, and then with ours."""
    rows = []
    for name in sorted(user for user, tally in runs[0].users.items() if tally.ours.blocks):
        best = runs[-1].users[name].sinr_db.value
        for conventional, ours, rate in zip(runs[::2], runs[1::2], bit_rates[::2], strict=True):
            own, plain = ours.users[name], conventional.users[name]
            row = {"rnti": str(name), ours.quantizer.label: str(ours.quantizer.bits or "full")}
            row |= {"blocks": str(own.ours.blocks)}
            for words, user in (("", own), ("conv. ", plain)):
                row[f"{words}BLER"] = _number(user.ours.first_bler, 3)
                row[f"{words}SINR dB"] = _number(user.sinr_db.value, 1)
            for words, user in (("", own), ("conv. ", plain)):
                row[f"{words}95%"] = "{:.3f}-{:.3f}".format(*user.ours.interval)
            row["SINR lost"] = _number(best - own.sinr_db.value, 1)
            rows.append(row | {"Gbit/s": _number(rate / 1e9, 3)})
    return _aligned(rows)


def _number(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{decimals}f}"


def _aligned(named: Sequence[Mapping[str, str]]) -> str:
    rows = [[*row] for row in named[:1]] + [[*row.values()] for row in named]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
