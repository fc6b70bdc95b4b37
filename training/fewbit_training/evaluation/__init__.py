"""Accuracy and speed, measured through the Receiver that serves."""

from fewbit_rx.compat.paths import keep_paths

_BENCHMARKS = "bench contest endurance instruments load_curve profile rivals scaling workloads"
keep_paths(f"{__name__}.speed", "fewbit_training.benchmarks")
keep_paths(f"{__name__}.speed", "fewbit_training.benchmarks", _BENCHMARKS)
