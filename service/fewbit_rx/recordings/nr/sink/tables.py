"""The tables that `pusch` prints at the end."""

from collections.abc import Mapping, Sequence

import numpy as np

from fewbit_rx.recordings.nr.sink.tally import Run, UserTally


def user_table(users: Mapping[int, UserTally], seconds: float) -> str:
    """Throughput is over those seconds. The measurements are medians."""
    header = ("rnti", "blocks", "BLER", "after HARQ", "Mbit/s", "SINR dB", "timing us", "CFO Hz")
    rows: list[tuple[str, ...]] = [(*header, "silent", "not covered")]
    for rnti, user in sorted(users.items()):
        blers = _number(user.first_bler, 3), _number(user.bler, 3)
        rate = _number(user.bits / seconds / 1e6, 3)
        measured = map(
            _number, (user.sinr_db.value, user.timing_us.value, user.cfo_hz.value), (1, 2, 0)
        )
        counts = str(user.silent), str(user.not_covered)
        rows.append((str(rnti), str(user.blocks), *blers, rate, *measured, *counts))
    return _aligned(rows)


def depth_table(runs: Sequence[Run]) -> str:
    """`runs` are pairs: each ADC with the conventional receiver, and then with ours."""
    header = ("rnti", "ADC bits", "blocks", "BLER", "SINR dB")
    rows: list[tuple[str, ...]] = [(*header, "conventional BLER", "conventional SINR dB")]
    for rnti in sorted(runs[0].users):
        for conventional, ours in zip(runs[::2], runs[1::2], strict=True):
            users = ours.users[rnti], conventional.users[rnti]
            cells = (
                c for u in users for c in (_number(u.first_bler, 3), _number(u.sinr_db.value, 1))
            )
            rows.append((str(rnti), str(ours.adc_bits or "full"), str(users[0].blocks), *cells))
    return _aligned(rows)


def _number(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{decimals}f}"


def _aligned(rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
