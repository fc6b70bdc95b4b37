"""Slots for the files of base stations, and `fewbit-rx pusch` on those files."""

import re
from pathlib import Path

import numpy as np
import pytest

from commands import run
from fewbit_rx.errors import FewbitError
from fewbit_rx.sim.gnb_files import without_harq
from fewbit_rx.sim.schedule import simulate_slot

CARRIER = {"carrier_prbs": 11, "fft_size": 256, "cell_id": 77}
DMRS = {"dmrs_additional_position": 2}
FILES = "rx.bin --gnb-log gnb.log"


def slot(index, grants, seed=0, carrier=CARRIER, **link):
    link = {"antennas": 4, "adc_bits": None, "snr_db": 15} | link
    rng, numbered = np.random.default_rng([seed, index]), carrier | {"slot_number": index % 20}
    return simulate_slot(rng, numbered, without_harq(grants), **link)


def pusch(line=FILES):
    done = run(f"pusch {line} --out out.npz")
    assert done.exit_code == 0, done.output
    with np.load("out.npz") as archive:
        return dict(archive), done


def refusal(line=FILES):
    with pytest.raises(FewbitError) as caught:
        run(f"pusch {line} --out refused.npz")
    assert not Path("refused.npz").exists()
    return str(caught.value)


def rows(text):
    header, *lines = (re.split(r"  +", line.strip()) for line in text.splitlines()[1:])
    return [dict(zip(header, line, strict=True)) for line in lines]
