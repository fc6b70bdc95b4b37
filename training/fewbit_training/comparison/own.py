"""A user's function as a method of a panel. It gets copies, and what it gives is checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from fewbit_rx.errors import InvalidInputError
from fewbit_rx.phy.arrays import Array
from fewbit_training import user_code
from fewbit_training.evaluation.trials import Trial

ESTIMATE = "estimate(y, pilot, **link) to give complex h [B, N, K]"
DETECT = "detect(y, h, **link) to give complex symbols [B, K, T] or real LLRs [B, K, T, Q]"


@dataclass(frozen=True)
class OwnMethod:
    name: str
    function: Callable[..., Any]

    def __call__(self, trial: Trial) -> Array:
        sent, panel = trial.sent, trial.panel
        link = {"adc_bits": trial.adc_bits, "step": trial.step, "snr_db": trial.snr_db}
        further: dict[str, Any] = {"modulation": panel.modulation}
        if panel.metric == "nmse":
            expected, arrays, shapes = ESTIMATE, (sent.y_pilot, trial.pilot), {"c": sent.h.shape}
        else:
            h, further["h_error_var"] = trial.channel
            expected, arrays = DETECT, (sent.y_data, h)
            shapes = {"c": sent.symbols.shape, "f": sent.bits.shape}
        with user_code.blaming(self.name, expected):
            given = self.function(*(each.copy() for each in arrays), **link, **further)
            is_tensor = isinstance(given, torch.Tensor)
            found = np.asarray(given.numpy(force=True) if is_tensor else given)
        if found.shape != shapes.get(found.dtype.kind):
            came = "None" if given is None else f"{found.dtype} {list(found.shape)}"
            sizes = " or ".join(str(list(shape)) for shape in shapes.values())
            raise InvalidInputError(f"{self.name} gave {came}; expected {expected}, here {sizes}")
        # An infinite LLR is a sure bit, and an infinite symbol is a fault.
        if np.isnan(found).any() or (found.dtype.kind == "c" and np.isinf(found).any()):
            raise InvalidInputError(f"{self.name} gave NaN or infinity at {trial.snr_db:g} dB")
        return found
