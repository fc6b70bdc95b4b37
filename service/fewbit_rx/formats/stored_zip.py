"""Uncompressed zip archives without a copy, or zipfile, which takes longer than detecting a block.

`fewbit-rx bench --parts scaling` times both, in its table `codec`.
"""

import struct
from collections.abc import Mapping

from zlib_ng.zlib_ng import crc32  # ten times as fast as zlib's, which took a fifth of a call

_LOCAL = struct.Struct("<4s5H3I2H")
_CENTRAL = struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_VERSION, _FIRST_DATE = 20, 33
MAX_MEMBERS = 32
MAX_BYTES = 2**31  # beyond it, zip needs its 64-bit records


def read(body: bytes) -> dict[str, memoryview] | None:
    """Views of the members by name, or None for anything but a plain, sound archive."""
    try:
        end = len(body) - _END.size
        magic, _, _, _, count, length, place, _ = _END.unpack_from(body, end)
        if magic != b"PK\5\6" or count > MAX_MEMBERS or place + length != end:
            return None
        members, free, view = {}, 0, memoryview(body)
        for _ in range(count):
            entry = _CENTRAL.unpack_from(body, place)
            flags, method, crc, size, start = entry[3], entry[4], entry[7], entry[9], entry[16]
            name = body[place + _CENTRAL.size : place + _CENTRAL.size + entry[10]]
            place += _CENTRAL.size + sum(entry[10:13])
            # Members must not overlap, or a small body could hold itself many times over.
            if entry[0] != b"PK\1\2" or flags or method or start < free:
                return None
            *_, name_length, extra_length = _LOCAL.unpack_from(body, start)
            start += _LOCAL.size
            if body[start : start + name_length] != name:
                return None
            start += name_length + extra_length
            members[name.decode("ascii")] = content = view[start : (free := start + size)]
            if len(content) != size or crc32(content) != crc:
                return None
    except (struct.error, UnicodeDecodeError):
        return None
    return members if len(members) == count and place == end else None


def write(members: Mapping[str, tuple[bytes, memoryview]]) -> bytes:
    """Each member is a header and its data. Names are ASCII, and the total is under MAX_BYTES."""
    pieces: list[bytes | memoryview] = []
    directory, place = b"", 0
    for text, (header, data) in members.items():
        name, size, crc = text.encode("ascii"), len(header) + len(data), crc32(header)
        common = (_VERSION, 0, 0, 0, _FIRST_DATE, crc32(data, crc), size, size, len(name), 0)
        pieces += [_LOCAL.pack(b"PK\3\4", *common), name, header, data]
        directory += _CENTRAL.pack(b"PK\1\2", _VERSION, *common, 0, 0, 0, 0, place) + name
        place += _LOCAL.size + len(name) + size
    count = len(members)
    end = _END.pack(b"PK\5\6", 0, 0, count, count, len(directory), place, 0)
    return b"".join([*pieces, directory, end])
