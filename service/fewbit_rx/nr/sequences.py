"""The pseudo-random and the low-PAPR sequences of TS 38.211, 5.2."""

import math
from functools import cache

import numpy as np

from fewbit_rx.phy.arrays import Array

DISCARDED = 1600
REGISTER = 31
WORD = 64  # bits
GROUPS = 30
# Tables 5.2.2.2-1 to -4: a word for each group u, whose digit d stands for φ = 2d - 3.
PHASE_TABLES = {
    6: """
        013310 031130 000320 222310 222013 021000 023000 012021 010200 002030
        023200 010220 223103 223313 222031 222130 011131 001210 000201 022010
        030220 020001 220323 220020 223133 220233 221131 221311 221301 220211
    """,
    12: """
        020003012220 032023112333 033203123030 001333030210 011232212102 003200013123
        213111012220 103100012120 013201032332 011001032310 030330113320 010110331120
        013001021033 021133011010 230233321213 023110011320 111120133102 122123311020
        023311033030 003013331020 323230123210 032302222303 033310010230 310301333010
        012023331033 032133021212 123021211021 003330120320 213221112302 030300311230
    """,
    18: """
        131032013011222111 303123010010321303 032113012222213101 003332023320031012
        221101200020112132 302231211022133031 031232012202331000 220332303122120013
        020020032010001223 313200120033323030 000203223002313003 003331101113200131
        010022101011331323 220000230332013102 031010220011302322 320203310010030123
        010102301333210310 013313101210111332 020113200010022211 333010131210200133
        022022301013031110 201033102001012333 002112201333313232 310200033120132233
        311201010010222003 002033313220003011 011020311033013111 003302310210301113
        102000223303301302 032111121330123131
    """,
    24: """
        103132312010123010333000 103220200201130333023300 100211023101102232011300
        203101332122301000130100 130013112323110232102100 012002203110232101020000
        032312020210100001112200 023121303101031110110330 020311103210123121200000
        221012202120300310230200 000130323201102232103230 031321113322233200120230
        303102321101303113300300 031313322023030012301100 020113230213310301100030
        011020011312132013221100 002133012112211302021110 313120220030111110012200
        020200202000002002202200 003321112012130101120310 001110210130203033211200
        312130223103203111120000 020302032101000023123330 012011222331212110003210
        031011131130130301322100 021001201022122333121210 131133111310232200010100
        300133013222313013132100 020202232001231032100000 301231101310103132203000
    """,
}


def gold_sequence(seeds: Array, stop: int, start: int = 0) -> Array:
    """c(n) from `start` to `stop`, as uint8 [..., n], for each c_init in `seeds` [...]."""
    words = -(-int(stop) // WORD)
    parts = _gold_parts(1 << (words - 1).bit_length())[:, start // WORD : words]
    # Both registers are linear, so each bit of the seed adds a sequence of its own.
    chosen = np.asarray(seeds, np.uint64)[..., None] >> np.arange(REGISTER, dtype=np.uint64) & 1
    packed = np.bitwise_xor.reduce(chosen[..., None] * parts[:-1], axis=-2) ^ parts[-1]
    bits = np.unpackbits(packed.view(np.uint8), axis=-1, count=stop - start // WORD * WORD)
    return bits[..., start % WORD :]


@cache
def _gold_parts(words: int) -> Array:
    """uint64 [32, words] of packed bits: x2 for each single bit of c_init, and then x1."""
    length, units = DISCARDED + WORD * words, np.eye(REGISTER, dtype=bool)
    rows = [*((unit, (0, 1, 2, 3)) for unit in units), (units[0], (0, 3))]
    packed = [np.packbits(_m_sequence(*row, length)[DISCARDED:]) for row in rows]
    return np.stack(packed).view(np.uint64)


def _m_sequence(start: Array, taps: tuple[int, ...], length: int) -> Array:
    """x(n + 31) is the sum of x(n + tap). It holds with all lags doubled, so the steps can grow."""
    bits, known = np.zeros((*start.shape[:-1], length), np.uint8), REGISTER
    bits[..., :known] = start
    while known < length:
        stretch = 1 << (known // REGISTER).bit_length() - 1
        count = min((REGISTER - max(taps)) * stretch, length - known)
        for tap in taps:
            first = known - (REGISTER - tap) * stretch
            bits[..., known : known + count] ^= bits[..., first : first + count]
        known += count
    return bits


def low_papr_sequence(group: int, length: int, number: int = 0) -> Array:
    """The base sequence of type 1 with u = group and v = number. Its length is a multiple of 6."""
    n = np.arange(length)
    if length in PHASE_TABLES:
        half_turns = (2 * np.array(list(PHASE_TABLES[length].split()[group]), int) - 3) / 4
    elif length == 30:
        half_turns = -(group + 1) * (n + 1) * (n + 2) / 31
    else:
        prime = next(p for p in range(length - 1, 1, -1) if _is_prime(p))
        middle, m = prime * (group + 1) / 31, n % prime
        root = math.floor(middle + 0.5) + number * (-1) ** math.floor(2 * middle)
        half_turns = -(root * m * (m + 1) % (2 * prime)) / prime
    return np.asarray(np.exp(1j * np.pi * half_turns), np.complex64)


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
