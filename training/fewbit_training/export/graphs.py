"""Export of trained modules to standard ONNX, checked against torch."""

import io
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn

from fewbit_rx.errors import ModelError
from fewbit_rx.phy.arrays import Array
from fewbit_rx.runtime.sessions import ANY_BOUNDS, CPU_PROVIDER, Graph, ort
from fewbit_training.export import descriptions
from fewbit_training.stages.batches import tensor

OPSET = 18
TOLERANCE = 5e-3  # of the RMS; float32 rounding grows through the layers


@dataclass(frozen=True)
class Signature:
    """A graph's inputs and outputs: each name with the names of its axes, all dynamic."""

    inputs: dict[str, str]
    outputs: dict[str, str]


def export_graph(
    name: str, network: nn.Module, signature: Signature, examples: Sequence[dict[str, Array]]
) -> bytes:
    """Trace on the first example, whose sizes must all exceed 1, and verify on every example."""
    arguments = [[tensor(example[key]) for key in signature.inputs] for example in examples]
    axes = {**signature.inputs, **signature.outputs}
    traced = io.BytesIO()
    # The tracing exporter is deprecated, but it takes a tenth of a second where dynamo takes ten.
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            network,
            tuple(arguments[0]),
            traced,  # type: ignore[arg-type]
            input_names=list(signature.inputs),
            output_names=list(signature.outputs),
            dynamic_axes={key: dict(enumerate(names.split())) for key, names in axes.items()},
            opset_version=OPSET,
            dynamo=False,
        )
    model = _simplify(traced.getvalue())
    _declare_inputs(model.graph, signature)
    _describe(model, name, axes)
    content = bytes(model.SerializeToString())
    for inputs in arguments:
        verify(name, content, network, inputs)
    return content


def verify(name: str, content: bytes, network: nn.Module, inputs: list[torch.Tensor]) -> None:
    """Raise ModelError unless ONNX Runtime's outputs are those of torch."""
    with torch.no_grad():
        result = network(*inputs)
    expected = [part.numpy() for part in (result if isinstance(result, tuple) else [result])]
    for got, wanted in zip(Graph(content)(*(x.numpy() for x in inputs)), expected, strict=True):
        allowed = TOLERANCE * (np.linalg.norm(wanted) + 0.01 * wanted.size**0.5)
        if got.shape != wanted.shape or not np.linalg.norm(got - wanted) <= allowed:
            shapes = [list(x.shape) for x in inputs]
            raise ModelError(f"ONNX Runtime disagrees with torch on {name}, for inputs {shapes}")


def family_of(graph: str) -> str:
    """The kind of a graph such as "p-detnet-qpsk": its name without the pilot or modulation."""
    return "added" if graph.startswith("added-") else "-".join(graph.split("-")[:2])


def _declare_inputs(graph: onnx.GraphProto, signature: Signature) -> None:
    """The tracer drops an input that a network ignores, but callers give them all."""
    for place, (name, axes) in enumerate(signature.inputs.items()):
        if name not in {value.name for value in graph.input}:
            unused = onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, axes.split())
            graph.input.insert(place, unused)


def _describe(model: onnx.ModelProto, name: str, axes: dict[str, str]) -> None:
    family = family_of(name)
    model.graph.name = name
    model.doc_string = model.graph.doc_string = descriptions.of_graph(name, family)
    for value in [*model.graph.input, *model.graph.output]:
        value.doc_string = descriptions.of_tensor(family, value.name, axes[value.name])
    onnx.helper.set_model_props(model, dict([ANY_BOUNDS]))


def _simplify(content: bytes) -> onnx.ModelProto:
    """Fold constants and shared subexpressions. The basic level adds no non-standard operator."""
    with tempfile.TemporaryDirectory() as folder:
        options = ort.SessionOptions()
        options.log_severity_level = 3
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_BASIC
        options.optimized_model_filepath = str(Path(folder) / "graph.onnx")
        ort.InferenceSession(content, options, providers=[CPU_PROVIDER])
        model = onnx.load(options.optimized_model_filepath)
    standard = [entry for entry in model.opset_import if entry.domain == ""]
    del model.opset_import[:]
    model.opset_import.extend(standard)
    _shorten_names(model.graph)
    onnx.checker.check_model(model)
    return model


def _shorten_names(graph: onnx.GraphProto) -> None:
    """The tracer's inner names make up half of a file, and stay in a session's memory."""
    names = {value.name: value.name for value in [*graph.input, *graph.output]} | {"": ""}
    for node in graph.node:
        node.name = ""
        for values in (node.input, node.output):
            values[:] = [names.setdefault(name, f"t{len(names)}") for name in values]
    for constant in graph.initializer:
        constant.name = names[constant.name]
    graph.initializer.sort(key=lambda constant: constant.name)
    del graph.value_info[:]
