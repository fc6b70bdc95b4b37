"""Which back end runs a model, and why it is not the fast one."""

import os

from fewbit_rx import kernels
from fewbit_rx.errors import SetupError, quoted
from fewbit_rx.runtime.sessions import CPU_PROVIDER

BACKENDS = ("auto", "native", "onnx")
NO_WEIGHTS = (
    "its folder is of format 1, which has no weights for the kernels; "
    "`fewbit-rx train` with --from FOLDER adds them, and keeps its pilots"
)


def check_backend(backend: str | None, provider: str) -> str:
    """One of BACKENDS, by default FEWBIT_BACKEND's. Raises SetupError if no model could have it."""
    backend = backend or os.environ.get("FEWBIT_BACKEND") or "auto"
    if backend not in BACKENDS:
        raise SetupError(f"backend is {quoted(backend)}; expected one of {', '.join(BACKENDS)}")
    if backend == "native" and (reason := obstacle(provider)):
        raise SetupError(f"the native back end cannot run: {reason}")
    return backend


def obstacle(provider: str) -> str | None:
    """What keeps every model from the kernels, if anything."""
    if provider != CPU_PROVIDER:
        return f"the kernels run on the CPU, and the provider is {quoted(provider)}"
    try:
        kernels.load()
    except SetupError as error:
        return str(error)
    return None
