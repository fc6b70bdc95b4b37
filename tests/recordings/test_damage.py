"""One bad spot costs only its own slot or block."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import resample_poly

from cells import LEAD, LENGTH, RATE, good_blocks, pusch, record, write_allocation
from commands import as_stream, receive, sigmf
from fewbit_rx import FewbitError
from fewbit_rx.sim.multipath import digitize
from support import uplink
from wideband import grant

USERS = [grant(1, [0], 9), grant(2, [2], 9)]
# The values of the undamaged file, its type, and what lies in how many of its times.
SPOTS = {
    "NaN": (lambda codes: codes - 3.5, "cf32_le", np.nan, 1),
    "absurdly large": (lambda codes: codes - 3.5, "cf32_le", 3e38, 1),
    "filled": (lambda codes: codes - 3.5, "cf32_le", 0, 130),
    "constant": (lambda codes: codes, "cu8", 0, 130),
    "no code": (lambda codes: codes, "cu8", 200, 1),
    "of the ADC": (lambda codes: (codes - 4.0) * 8192, "ci16_le", 5000, 1),
}


def spoiled(codes, cause, at):
    scale, datatype, value, times = SPOTS[cause]
    values = scale(codes).astype(float)
    values[at : at + times, : None if times > 1 else 1] = value
    return sigmf("a", values, datatype)


@pytest.mark.parametrize("cause", SPOTS)
@pytest.mark.parametrize(("slot", "flags"), [(0, ""), (3, ""), (1, f"--offset {LEAD}")])
def test_in_a_slot(cause, slot, flags):
    sent, start = record(dict.fromkeys(range(3, 7), USERS)), LEAD + slot * LENGTH
    write_allocation(USERS)
    name = spoiled(digitize(sent.analog, 3).swapaxes(0, 1), cause, start + 500)
    found, done = pusch(f"{name} {flags}")
    assert good_blocks(found) == sent.blocks[: 2 * slot] + sent.blocks[2 * slot + 2 :]
    assert np.allclose(found["lost"][-1], [start, start + LENGTH], atol=3)
    assert cause in found["lost_causes"][-1]
    assert f"the slot at sample {found['lost'][-1, 0]} was left out, since" in done.stderr


def test_a_resampler_does_not_spread_it_and_unused_symbols_do_not_count():
    short = [grant(1, [0], 9, symbol_count=8)]
    sent = record(dict.fromkeys(range(3, 6), short))
    sent = replace(sent, analog=resample_poly(sent.analog, 2, 1, axis=1))
    sent.analog[0, [2 * (LEAD + LENGTH + 9), 2 * (LEAD + 2 * LENGTH + 3000)]] = np.nan
    write_allocation(short)
    assert good_blocks(pusch(f"{sent.write(2 * RATE)} --requantize")[0]) == sent.blocks[::2]
    sent.analog[0] = np.nan
    with pytest.raises(FewbitError, match="is damaged, since it holds NaN"):
        pusch(f"{sent.write(2 * RATE)} --requantize")


@pytest.mark.parametrize("cause", SPOTS)
@pytest.mark.parametrize(("block", "flags"), [(0, ""), (5, ""), (2, "--offset 0")])
def test_in_a_block_of_a_stream(cause, block, flags):
    sent = uplink("k4-b3", 20, blocks=6, symbols=160)
    name = spoiled(as_stream(sent), cause, 180 * block + 30)
    np.savez("truth.npz", bits=sent.bits)
    found, warnings = receive(
        f"{name} --model k4-b3 --modulation qpsk --data-symbols 160 {flags} --truth truth.npz"
    )
    assert np.array_equal(found["bits"], np.delete(sent.bits, block, axis=0))
    assert found["lost"].tolist() == [[180 * block, 180 * block + 180]]
    assert cause in found["lost_causes"][0]
    assert f"the block at symbol time {180 * block} was left out" in warnings
    assert "no BER" not in warnings


def test_in_a_block_of_an_array_file():
    sent, snr_db = uplink("k4-b3", 20, blocks=4), np.arange(17.0, 21)
    y_data = sent.y_data.astype(float)
    y_data[1, 3, 5, 0] = np.nan
    np.savez("a.npz", y_pilot=sent.y_pilot.astype(float), y_data=y_data, snr_db=snr_db)
    found, _ = receive("a.npz --model k4-b3 --modulation qpsk")
    assert np.array_equal(found["bits"], sent.bits[[0, 2, 3]])
    assert found["snr_db"].tolist() == [17, 19, 20]
    assert (found["positions"] // (20 + y_data.shape[2])).tolist() == [0, 2, 3]
