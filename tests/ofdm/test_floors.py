"""What `ofdm` gets out of random scenes, of the kinds that it is trained on but from other seeds.

The means may rise, but not fall. A single scene may go either way when the loop changes, so each
has only a loose bound.
"""

from functools import cache

import numpy as np
import pytest

from fewbit_rx import OfdmReceiver
from fewbit_training.wideband.scenes import draw_scene
from support import information

SCENES = 24  # for each ADC
# Bits of information in a coded bit: the mean by default, and its lead over a linear receiver.
LEAST_MEAN = {1: (0.567, 0.075), 2: (0.569, 0.047), 3: (0.584, 0.055), 4: (0.7, 0.042)}
WORST_LOSS = 0.2  # of one scene, against the linear receiver


@cache
def measured(adc_bits):
    """[SCENES, 2]: the information with the default rounds, and with none."""
    receiver, rows = OfdmReceiver.load(), []
    for seed in range(SCENES):
        scene = draw_scene(np.random.default_rng([1000, adc_bits, seed]), adc_bits)
        frame = scene.frame
        fields = {"fft_size": frame.fft_size, "cyclic_prefix": frame.prefixes, "outputs": "llr"}
        fields |= {key: getattr(frame, key) for key in ("subcarriers", "pilot", "data_mask")}
        fields |= {"adc_bits": adc_bits, "modulation": [c.name for c in scene.constellations]}
        replies = (receiver.ofdm(scene.y, rounds=rounds, **fields) for rounds in (None, 0))
        rows.append([information(reply.llr, scene.bits) for reply in replies])
    return np.maximum(rows, 0)  # a hopeless scene with bold LLRs would outweigh all the rest


@pytest.mark.parametrize("adc_bits", LEAST_MEAN)
def test_the_mean_over_scenes_holds(adc_bits):
    (default, linear), (least, lead) = measured(adc_bits).mean(axis=0), LEAST_MEAN[adc_bits]
    assert default > least
    assert default - linear > lead


@pytest.mark.parametrize("adc_bits", LEAST_MEAN)
def test_no_scene_is_much_worse_for_the_rounds(adc_bits):
    default, linear = measured(adc_bits).T
    assert (default >= linear - WORST_LOSS).all()
