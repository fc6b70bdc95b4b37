"""`fewbit-rx compare`: your own estimator or detector beside ours, on the same draws."""

from fewbit_training.comparison.run import compare
from fewbit_training.comparison.summary import Comparison

__all__ = ["Comparison", "compare"]
