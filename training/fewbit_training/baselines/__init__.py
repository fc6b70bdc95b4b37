"""Known receivers to compare with, one a file. Most solve both tasks, as one `Observation`."""

from fewbit_training.baselines.calls import detect, estimate, nearest_bits

__all__ = ["detect", "estimate", "nearest_bits"]
