"""Text as editors and spreadsheets save it."""

import json


def decode_text(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    The files read here hold numbers, so a stray byte of a legacy code page can be replaced.
    """
    return content.decode(json.detect_encoding(content), errors="replace").lstrip("\ufeff")
