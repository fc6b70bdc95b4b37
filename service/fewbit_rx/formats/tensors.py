"""Open Inference Protocol messages: JSON tensors, and the binary tensor extension."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import orjson
from pydantic import BaseModel, Field, ValidationError

from fewbit_rx.errors import InvalidInputError, UnreadableError, quoted
from fewbit_rx.formats import json_format
from fewbit_rx.phy.arrays import Array, to_pairs
from fewbit_rx.runtime.inputs.checks import choice, numeric_array

LENGTH_HEADER = "Inference-Header-Content-Length"
DATATYPES = {
    "BOOL": np.dtype("u1"),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
TEXT, TEXT_LENGTH_BYTES = "BYTES", 4  # in binary, each string follows its length
Parameters = Annotated[dict[str, str | bool | int | float] | None, Field(max_length=32)]


class InputTensor(BaseModel):
    name: str
    shape: list[Annotated[int, Field(ge=0, lt=2**31)]] = Field(max_length=8)
    datatype: str
    parameters: Parameters = None
    data: Any = None


class RequestedOutput(BaseModel):
    name: str
    parameters: Parameters = None


class InferRequest(BaseModel):
    id: str | None = Field(None, max_length=256)
    parameters: Parameters = None
    inputs: list[InputTensor] = Field([], max_length=16)
    outputs: list[RequestedOutput] | None = Field(None, max_length=32)


def read_request(
    body: bytes, header_length: str | None, max_depth: int
) -> tuple[InferRequest, dict[str, Array | str]]:
    """The request, and its input tensors by name."""
    offset = len(body)
    if header_length is not None:
        whole = header_length.isdecimal() and len(header_length) < 16
        if not whole or (offset := int(header_length)) > len(body):
            raise UnreadableError(
                f"{LENGTH_HEADER} is {quoted(header_length)}, for a body of {len(body)} bytes"
            )
    try:
        request = InferRequest.model_validate(json_format.decode(body[:offset], max_depth))
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        place = quoted(".".join(map(str, first["loc"])))
        raise InvalidInputError(f"the request is wrong at {place}: {first['msg']}") from None
    arrays: dict[str, Array | str] = {}
    for tensor in request.inputs:
        label, count = f"input {quoted(tensor.name)}", math.prod(tensor.shape)
        datatype = choice(f"the datatype of {label}", tensor.datatype, [*DATATYPES, TEXT])
        size = (tensor.parameters or {}).get("binary_data_size")
        if tensor.name in arrays or not count:
            raise InvalidInputError(f"{label} is {'given twice' if count else 'empty'}")
        if datatype == TEXT:
            arrays[tensor.name], offset = _read_text(tensor, body, offset)
            continue
        dtype = DATATYPES[datatype]
        if size is None:
            values = numeric_array(f"the data of {label}", tensor.data, finite=False)
        elif size != count * dtype.itemsize or offset + count * dtype.itemsize > len(body):
            raise UnreadableError(
                f"{label} needs {count * dtype.itemsize} bytes for its shape; it declares "
                f"{quoted(size)}, and the body has {len(body) - offset} left"
            )
        else:
            values = np.frombuffer(body, dtype, count, offset)
            offset += values.nbytes
        if values.shape not in ((count,), tuple(tensor.shape)):
            raise InvalidInputError(
                f"{label} has shape {tensor.shape}, but its data have {list(values.shape)}"
            )
        arrays[tensor.name] = values.reshape(tensor.shape)
    if offset != len(body):
        raise UnreadableError(f"the body has {len(body) - offset} bytes that no input declares")
    return request, arrays


def _read_text(tensor: InputTensor, body: bytes, offset: int) -> tuple[str, int]:
    """A tensor of one string, and where the next tensor's bytes start."""
    label, size = f"input {quoted(tensor.name)}", (tensor.parameters or {}).get("binary_data_size")
    is_listed = isinstance(tensor.data, list) and [*map(type, tensor.data)] == [str]
    if math.prod(tensor.shape) != 1 or (size is None and not is_listed):
        raise InvalidInputError(f"{label} has the datatype {TEXT}, and must be one string")
    if size is None:
        return tensor.data[0], offset
    first = offset + TEXT_LENGTH_BYTES
    stop = first + int.from_bytes(body[offset:first], "little")
    if size != stop - offset or stop > len(body):
        raise UnreadableError(f"{label} declares {quoted(size)} bytes, but its string has others")
    try:
        return body[first:stop].decode(), stop
    except UnicodeError:
        raise UnreadableError(f"{label} is not UTF-8 text") from None


def write_response(
    header: Mapping[str, Any], arrays: Mapping[str, Any], binary: set[str]
) -> tuple[bytes, int | None]:
    """The body, and the length of its JSON part where raw tensors follow. Scalars become [1]."""
    outputs, blobs = [], []
    for name, value in arrays.items():
        array = np.atleast_1d(value)
        array = to_pairs(array) if array.dtype.kind == "c" else array
        datatype = "FP32" if array.dtype.kind == "f" else array.dtype.name.upper()
        flat = array.astype("<f4" if datatype == "FP32" else array.dtype, copy=False).ravel()
        tensor: dict[str, Any] = {"name": name, "datatype": datatype, "shape": array.shape}
        if name in binary:
            tensor["parameters"] = {"binary_data_size": flat.nbytes}
            blobs.append(flat.data)
        else:
            tensor["data"] = flat
        outputs.append(tensor)
    text = orjson.dumps({**header, "outputs": outputs}, option=orjson.OPT_SERIALIZE_NUMPY)
    return b"".join([text, *blobs]), len(text) if blobs else None
