"""What the inference protocol says of each operation: its tensors, as metadata and as a config."""

from typing import Any, NamedTuple

from fewbit_rx.runtime.outputs import FLAT_OUTPUTS, OFDM_OUTPUTS, UPLINK_OUTPUTS
from fewbit_rx.uplink.grant_results import GrantResult

PLATFORM = "onnxruntime_onnx"
_CODES, _COMPLEX = ("UINT8", [-1, -1, -1, 2]), ("FP32", [-1, -1, -1, 2])
TENSORS = {
    **dict.fromkeys(("y", "y_pilot", "y_data"), _CODES),
    **dict.fromkeys(("h", "symbols", "equalized"), _COMPLEX),
    **dict.fromkeys(("h_error_var", "snr_db", "step", "carrier_offset"), ("FP32", [-1])),
    "present": ("BOOL", [-1, -1]),
    **dict.fromkeys(("sinr_db", "cfo", "delay"), ("FP32", [-1, -1])),
    **dict.fromkeys(("adc_bits", "fft_size", "carrier_prbs"), ("INT32", [1])),
    **dict.fromkeys(("cyclic_prefix", "subcarriers", "dmrs_ports"), ("INT32", [-1])),
    "thresholds": ("FP32", [-1, -1, -1]),
    "data_mask": ("BOOL", [-1, -1]),
    "pilot": ("FP32", [-1, -1, 2]),
    "bits": ("UINT8", [-1] * 4),
    "llr": ("FP32", [-1] * 4),
    "packed_bits": ("UINT8", [-1] * 3),
    "llr8": ("INT8", [-1] * 4),
}
_WIDEBAND_TENSORS = {**TENSORS, "pilot": _COMPLEX, "h": ("FP32", [-1, -1, -1, -1, 2])}
_UPLINK_TENSORS = {
    **{name: TENSORS[name] for name in ("y", "adc_bits", "fft_size", "carrier_prbs")},
    "grants": ("BYTES", [1]),
    "grid": ("FP32", [-1, -1, -1, -1, 2]),
    "exponents": ("UINT8", [-1] * 4),
    "antenna_db": ("FP32", [-1, -1]),
    **dict.fromkeys(("crc_ok", "present", "combined"), ("BOOL", [-1])),
    "tb_size": ("INT32", [-1]),
    **dict.fromkeys(("transport_blocks", "harq_ack", "csi1", "csi2"), ("UINT8", [-1, -1])),
    **dict.fromkeys(("sinr_db", "power_db", "cfo_hz", "timing_us", "snr_db"), ("FP32", [-1])),
    "uci_ok": ("BOOL", [-1, 3]),
    "soft_buffers": ("INT16", [-1, -1]),
    "llr": ("FP32", [-1, -1]),
    **dict.fromkeys(("equalized", "symbols"), ("FP32", [-1, -1, 2])),
    "h": _WIDEBAND_TENSORS["h"],
}


class Operation(NamedTuple):
    inputs: tuple[str, ...]  # all that is required
    outputs: tuple[str, ...]
    optional: tuple[str, ...] = ()  # further inputs; single values may be parameters too
    selectable: tuple[str, ...] = ()  # the outputs that are computed only on request
    tensors: dict[str, tuple[str, list[int]]] = TENSORS


_OFDM = ("y", "adc_bits", "fft_size", "cyclic_prefix", "subcarriers", "pilot", "data_mask")
_PUSCH = ("y", "adc_bits", "fft_size", "carrier_prbs", "dmrs_ports")
_FLAT_OPTIONS = ("snr_db", "step", "thresholds", "carrier_offset")
_WIDEBAND_OPTIONS = ("snr_db",)
OPERATIONS = {
    "pilot": Operation((), ("pilot",)),
    "estimate": Operation(("y",), ("h", "h_error_var", "snr_db"), (*_FLAT_OPTIONS, "pilot")),
    "detect": Operation(("y", "h"), FLAT_OUTPUTS, (*_FLAT_OPTIONS, "h_error_var"), FLAT_OUTPUTS),
    "receive": Operation(
        ("y_pilot", "y_data"),
        (*FLAT_OUTPUTS, "h", "snr_db"),
        (*_FLAT_OPTIONS, "pilot"),
        FLAT_OUTPUTS,
    ),
    "ofdm": Operation(_OFDM, OFDM_OUTPUTS, _WIDEBAND_OPTIONS, OFDM_OUTPUTS, _WIDEBAND_TENSORS),
    "pusch": Operation(_PUSCH, OFDM_OUTPUTS, _WIDEBAND_OPTIONS, OFDM_OUTPUTS, _WIDEBAND_TENSORS),
    "uplink": Operation(
        ("y", "adc_bits", "fft_size", "carrier_prbs", "grants"),
        GrantResult._fields,
        ("soft_buffers", "snr_db", "grid", "exponents"),
        UPLINK_OUTPUTS,
        _UPLINK_TENSORS,
    ),
}


def metadata(name: str, version: str, operation: Operation) -> dict[str, Any]:
    inputs, outputs = (
        [
            dict(zip(("name", "datatype", "shape"), (n, *operation.tensors[n]), strict=True))
            for n in names
        ]
        for names in (operation.inputs, operation.outputs)
    )
    identity = {"name": name, "versions": [version], "platform": PLATFORM}
    return {**identity, "inputs": inputs, "outputs": outputs}


def configuration(name: str, operation: Operation) -> dict[str, Any]:
    """Triton's ModelConfig, as JSON. The batch is one of each tensor's own dimensions."""

    def tensor(name: str) -> dict[str, Any]:
        datatype, shape = operation.tensors[name]
        return {"name": name, "data_type": f"TYPE_{datatype}", "dims": shape}

    inputs = [{**tensor(n), "optional": False} for n in operation.inputs]
    inputs += [{**tensor(n), "optional": True} for n in operation.optional]
    identity = {"name": name, "platform": PLATFORM, "backend": "fewbit-rx", "max_batch_size": 0}
    return {**identity, "input": inputs, "output": [*map(tensor, operation.outputs)]}
