"""Simulated recordings of a scheduled cell, and running `fewbit-rx pusch` on them."""

import csv
import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from commands import run, sigmf
from fewbit_rx.phy.arrays import to_pairs
from fewbit_rx.sim.schedule import simulate_slot

CARRIER = {"carrier_prbs": 12, "fft_size": 256, "carrier_hz": 3.5e9, "cell_id": 9}
LENGTH, RATE, LEAD = 3840, 7.68e6, 1100
HARQ_KEYS = ("harq_id", "new_data")


@dataclass(frozen=True)
class Recorded:
    analog: np.ndarray  # complex [N, S]
    rows: list  # of its schedule
    blocks: list  # the bytes that each row sent

    def turned(self, hertz, rate=RATE):
        turns = np.exp(2j * np.pi * hertz / rate * np.arange(self.analog.shape[1]))
        return replace(self, analog=self.analog * turns)

    def write(self, rate=RATE, frequency=3.5e9):
        start = {"sample_start": 0, "frequency": frequency}
        return sigmf("a", to_pairs(self.analog.T), "cf32_le", [start], sample_rate=rate)


def record(by_slot, first=3, last=None, lead=LEAD, frame=0, links=None, seed=0, **link):
    """Slots count from frame 0. A grant with new_data=0 sends its process's last block again."""
    rng, link = np.random.default_rng(seed), {"antennas": 8, "snr_db": 15, "adc_bits": None} | link
    parts, rows, blocks, last_sent = [], [], [], {}
    for index in range(first - 1, (last or max(by_slot)) + 1):
        grants = by_slot.get(index, [])
        plain = [{k: v for k, v in each.items() if k not in HARQ_KEYS} for each in grants]
        keys = [(each["rnti"], each.get("harq_id", 0)) for each in grants]
        again = [
            None if g.get("new_data", 1) else last_sent[k]
            for g, k in zip(grants, keys, strict=True)
        ]
        own = link | (links or {}).get(index, {})
        own = own if grants else {name: own[name] for name in ("antennas", "snr_db", "adc_bits")}
        slot = simulate_slot(rng, CARRIER | {"slot_number": index % 20}, plain, blocks=again, **own)
        parts.append(slot.analog)
        blocks += [each.block for each in slot.grants]
        last_sent |= {key: each.block for key, each in zip(keys, slot.grants, strict=True)}
        time = {"frame": (frame + index // 20) % 1024, "slot_number": index % 20}
        rows += [time | each for each in grants]
    return Recorded(np.hstack(parts)[:, LENGTH - lead :], rows, blocks)


def write_cell(**fields):
    fields = {name: v for name, v in (CARRIER | {"adc_bits": 3} | fields).items() if v is not None}
    Path("cell.toml").write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in fields.items()))


def write_allocation(grants, **fields):
    """A cell file whose one allocation is that of these grants."""
    each = {name: [grant[name] for grant in grants] for name in ("rnti", "mcs")}
    write_cell(**grants[0] | each | {"dmrs_ports": [g["dmrs_ports"][0] for g in grants]} | fields)


def write_schedule(rows):
    with Path("grants.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        table.writeheader()
        table.writerows(row | {"dmrs_ports": " ".join(map(str, row["dmrs_ports"]))} for row in rows)
    return "--grants grants.csv"


def pusch(line):
    done = run(f"pusch {line} --cell cell.toml --out out.npz")
    assert done.exit_code == 0, done.output
    with np.load("out.npz") as archive:
        return dict(archive), done


def good_blocks(found):
    """The bytes of those whose CRC holds, from either form of result."""
    blocks, sizes = found["transport_blocks"], found.get("tb_size")
    if sizes is None:
        blocks, sizes = np.packbits(blocks, axis=2), found["tb_sizes"] * found["crc_ok"]
    pairs = zip(blocks[found["crc_ok"]], sizes[found["crc_ok"]], strict=True)
    return [block[: size // 8].tobytes() for block, size in pairs]


def table(text):
    """The printed rows that start with a number, as lists of cells."""
    return [
        re.split("  +", line.strip()) for line in text.splitlines() if line.split()[0].isdigit()
    ]
