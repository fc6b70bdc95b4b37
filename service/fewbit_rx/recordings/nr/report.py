"""What `pusch` prints: a JSON line for each grant, and the tables at the end."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fewbit_rx.phy.arrays import to_pairs
from fewbit_rx.recordings.nr.scheduled import Chain, Rows
from fewbit_rx.recordings.nr.tally import UserTally

DECIMALS = 4  # of a measurement


def json_lines(rows: Rows) -> str:
    """The block is hexadecimal text, or null unless its CRC holds. Complex values are pairs."""
    lines = []
    for row, passed in enumerate(rows["crc_ok"]):
        own = {name: _plain(values[row]) for name, values in rows.items() if np.ndim(values)}
        del own["transport_blocks"]
        block = rows["transport_blocks"][row, : own["tb_size"] // 8].tobytes().hex()
        lines.append(json.dumps(own | {"transport_block": block if passed else None}) + "\n")
    return "".join(lines)


def _plain(value: object) -> Any:
    array = np.asarray(value)
    array = to_pairs(array) if array.dtype.kind == "c" else array
    return (array.astype(float).round(DECIMALS) if array.dtype.kind == "f" else array).tolist()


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


def depth_table(chains: Sequence[Chain]) -> str:
    """`chains` are pairs: each ADC with the conventional receiver, and then with ours."""
    header = ("rnti", "ADC bits", "blocks", "BLER", "SINR dB")
    rows: list[tuple[str, ...]] = [(*header, "conventional BLER", "conventional SINR dB")]
    for rnti in sorted(chains[0].users):
        for conventional, ours in zip(chains[::2], chains[1::2], strict=True):
            users = ours.users[rnti], conventional.users[rnti]
            cells = (
                c for u in users for c in (_number(u.first_bler, 3), _number(u.sinr_db.value, 1))
            )
            rows.append((str(rnti), str(ours.adc.bits or "full"), str(users[0].blocks), *cells))
    return _aligned(rows)


def _number(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{decimals}f}"


def _aligned(rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
