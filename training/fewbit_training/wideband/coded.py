"""The decoders in the loop on a training scene, at code rates that leave them little margin.

A scene's bits are random, and so are a codeword's once it is scrambled. So the scene's own bits are
taken for the scrambling of a block of zeros, and each user's rate can be chosen afterwards.
"""

from collections.abc import Sequence

import numpy as np

from fewbit_rx.nr.coding.codeword import Codeword
from fewbit_rx.nr.coding.steps import CodingSteps
from fewbit_rx.nr.coding.transport import Coding
from fewbit_rx.nr.mcs import scheme
from fewbit_rx.nr.rules import read_grant
from fewbit_rx.phy.arrays import Array
from fewbit_rx.uplink.grant_decoder import GrantDecoder
from fewbit_training.wideband.scenes import Scene

# A user's rate, over the information in its bits without a decoder. The codes lie about a tenth
# below that limit, and their feedback gains about as much.
LOADS = (0.8, 1.02)
ROWS = [(table, mcs) for table in (1, 2, 3) for mcs in range(28)]


def draw_codewords(
    rng: np.random.Generator, scene: Scene, carried: Sequence[float]
) -> list[Codeword]:
    """For users whose coded bits each carry so much information, the MCSs that nearly fit."""
    assert scene.pusch is not None
    order = scene.constellations[0].bits_per_symbol
    schemes = {row: scheme(*row, scene.pusch.transform_precoding) for row in ROWS}
    rates = {row: each.rate or 0 for row, each in schemes.items() if each.order == order}
    wanted = np.array(carried) * rng.uniform(*LOADS, len(carried))
    nearest = abs(wanted[:, None] - [*rates.values()]).argmin(axis=1)
    tables, mcs = zip(*([*rates][index] for index in nearest), strict=True)
    users = tuple(range(len(carried)))
    grants = Coding(mcs, users, tables, users).grants(scene.pusch)
    return [Codeword(read_grant(grant, scene.pusch)) for grant in grants]


def decoders_of(
    steps: CodingSteps, scene: Scene, codewords: Sequence[Codeword]
) -> list[GrantDecoder]:
    scramblings: Array = scene.bits[:, :, None]
    return [GrantDecoder(steps, *each) for each in zip(codewords, scramblings, strict=True)]
