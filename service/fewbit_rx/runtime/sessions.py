"""ONNX Runtime sessions, set up for many small graphs that run on their caller's thread."""

import os
from functools import cache

from fewbit_rx.errors import SetupError, quoted
from fewbit_rx.phy.arrays import Array

# ONNX Runtime reads this once, on import.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import onnxruntime as ort

CPU_PROVIDER = "CPUExecutionProvider"
# A graph's metadata says so. The one-bit graphs of releases up to 0.2 took every threshold for 0.
ANY_BOUNDS = ("bounds", "any")

__all__ = ["ort"]  # imported here, once its telemetry is off


def check_provider(provider: str) -> None:
    """Raise SetupError for a missing provider, where ONNX Runtime would fall back in silence."""
    available = ort.get_available_providers()
    if provider not in available:
        raise SetupError(
            f"the execution provider {quoted(provider)} is not in this build of ONNX Runtime, "
            f"which has {', '.join(available)}"
        )


@cache
def _share_one_arena() -> None:
    """With an arena for each session, every graph would keep its own peak resident."""
    memory = ort.OrtMemoryInfo(
        "Cpu", ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, ort.OrtMemType.DEFAULT
    )
    ort.create_and_register_allocator(memory, ort.OrtArenaCfg(0, -1, -1, -1))


class Graph:
    """One loaded graph. Calls are thread-safe, and release the GIL."""

    def __init__(
        self, content: bytes, provider: str = CPU_PROVIDER, profile_prefix: str | None = None
    ) -> None:
        _share_one_arena()
        options = ort.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        # Patterns are cached for each input shape, and callers choose the shapes.
        options.enable_mem_pattern = False
        options.add_session_config_entry("session.use_env_allocators", "1")
        if provider == CPU_PROVIDER:
            # Export has folded the constants already, so this only shortens start-up.
            options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
        if profile_prefix:
            options.enable_profiling, options.profile_file_prefix = True, profile_prefix
        self.session = ort.InferenceSession(content, options, providers=[provider])
        if provider not in self.session.get_providers():
            raise SetupError(f"the execution provider {quoted(provider)} failed to start")
        self._inputs = [node.name for node in self.session.get_inputs()]
        self._outputs = [node.name for node in self.session.get_outputs()]
        metadata = self.session.get_modelmeta().custom_metadata_map
        self.honours_any_bounds = ANY_BOUNDS in metadata.items()

    def __call__(self, *inputs: Array) -> list[Array]:
        """Run on inputs in the order that the graph declares."""
        feed = dict(zip(self._inputs, inputs, strict=True))
        outputs: list[Array] = self.session.run(self._outputs, feed)
        return outputs
