"""Text as editors and spreadsheets save it."""

import json
from pathlib import Path

from fewbit_rx.errors import UnreadableError

WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # how .xlsx and .ods start, and how .xls does


def read_text(path: Path) -> str:
    if (content := path.read_bytes()).startswith(WORKBOOKS):
        raise UnreadableError(f"{path} is a workbook or an archive; save its sheet as CSV")
    return decode_text(content)


def decode_text(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    The files read here hold numbers, so a stray byte of a legacy code page can be replaced.
    """
    return content.decode(json.detect_encoding(content), errors="replace").lstrip("\ufeff")
