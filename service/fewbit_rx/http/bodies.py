"""From a request's bytes to its fields, and from a result's fields to a reply."""

import zlib
from collections.abc import Mapping
from typing import Any

from starlette.responses import Response

from fewbit_rx.errors import TooLargeError, UnreadableError, UnsupportedTypeError, quoted
from fewbit_rx.formats import json_format, npz_format
from fewbit_rx.runtime.diagnoses import WARNING_HEADER
from fewbit_rx.runtime.results import METHOD_HEADER
from fewbit_rx.serving.settings import Settings

JSON, NPZ = json_format.MEDIA_TYPE, npz_format.MEDIA_TYPE
# What curl, browsers and HTTP libraries send when the caller names no type.
GENERIC_TYPES = {
    "",
    "*/*",
    "application/octet-stream",
    "binary/octet-stream",
    "application/x-www-form-urlencoded",
    "application/zip",
    "text/plain",
}
GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS  # zlib then goes by the stream's own header
JSON_EXPANSION = 4  # about how many times longer an array is as JSON


def decompress(body: bytes, headers: Mapping[str, str], max_bytes: int) -> bytes:
    """Undo Content-Encoding, never inflating beyond `max_bytes`."""
    encoding = headers.get("content-encoding", "").strip().lower()
    if encoding in ("", "identity"):
        return body
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise UnsupportedTypeError(
            f"Content-Encoding is {quoted(encoding)}; expected gzip or deflate"
        )
    inflater = zlib.decompressobj(GZIP_OR_ZLIB)
    try:
        plain = inflater.decompress(body, max_bytes + 1)
    except zlib.error as error:
        raise UnreadableError(f"the body is not valid {encoding}: {error}") from error
    if len(plain) > max_bytes:
        raise TooLargeError(f"the body decompresses to over the limit of {max_bytes} bytes")
    if not inflater.eof or inflater.unused_data:
        raise UnreadableError(f"the {encoding} body is truncated, or has bytes after its end")
    return plain


def read_fields(
    body: bytes, headers: Mapping[str, str], settings: Settings
) -> tuple[dict[str, Any], str]:
    """The body's fields, and the media type that they came in."""
    declared = headers.get("content-type", "").partition(";")[0].strip().lower()
    if declared not in (JSON, NPZ) and declared not in GENERIC_TYPES:
        raise UnsupportedTypeError(f"Content-Type is {quoted(declared)}; expected {JSON} or {NPZ}")
    body = decompress(body, headers, settings.max_body_bytes)
    if not body:
        raise UnreadableError("the body is empty; expected JSON or npz")
    if body.startswith(b"\x93NUMPY"):
        raise UnreadableError("the body is a bare .npy array; name it with numpy.savez(f, y=...)")
    found = NPZ if body.startswith(b"PK") else JSON
    if declared in (JSON, NPZ) and declared != found:
        seen = "is an npz archive" if found == NPZ else "does not start as an npz archive does"
        raise UnreadableError(f"Content-Type is {declared}, but the body {seen}")
    if found == NPZ:
        return npz_format.decode(body, settings.max_body_bytes), NPZ
    return json_format.decode(body, settings.max_json_depth), JSON


def reply_type(headers: Mapping[str, str], default: str) -> str:
    """The request's own format, unless Accept prefers the other."""
    weights = {JSON: 0.0, NPZ: 0.0}
    for entry in headers.get("accept", "").lower().replace(" ", "").split(",")[:32]:
        name, _, quality = entry.partition(";q=")
        if (name := name.partition(";")[0]) in weights:
            try:
                weights[name] = float(quality or 1)
            except ValueError:
                continue
    other = NPZ if default == JSON else JSON
    return other if weights[other] > weights[default] else default


def write_reply(fields: Mapping[str, Any], media_type: str) -> Response:
    content = (npz_format if media_type == NPZ else json_format).encode(fields)
    return with_warnings(Response(content, media_type=media_type), fields)


def with_warnings(reply: Response, fields: Mapping[str, Any]) -> Response:
    """Add the warnings' headers, and the one that names the method."""
    if "method" in fields:
        reply.headers[METHOD_HEADER] = fields["method"]
    for warning in fields.get("warnings", ()):
        reply.headers.append(WARNING_HEADER, warning)
    return reply
