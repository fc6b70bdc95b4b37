"""Decoded blocks as MAC-NR PDUs, in a capture file for Wireshark.

Each is a UDP payload in the framing of Wireshark's packet-mac-nr.h, which its heuristic
`mac_nr_udp` reads.
"""

import struct
from pathlib import Path

from fewbit_rx.files import naming_file
from fewbit_rx.recordings.nr.grants.frames import CYCLE
from fewbit_rx.recordings.nr.pipeline import Slot, Transmission

LONGEST_PACKET, EXPORTED_PDU = 262144, 252  # the second is the link type
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, LONGEST_PACKET, EXPORTED_PDU)
# The link type's tags hand the payload to the heuristic, so no UDP header limits its length.
HEURISTIC = struct.pack(">HH12sHH", 13, 12, b"mac_nr_udp", 0, 0)
TDD, UPLINK, C_RNTI = 2, 0, 3
PAYLOAD, RNTI, UE_ID, HARQ_ID, FRAME_AND_SLOT = 1, 2, 3, 6, 7


class PcapFile:
    """Each packet is written at once, so Wireshark may read the file as it grows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with naming_file(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = path.open("wb")
        self._write(FILE_HEADER)

    def add(self, slot: Slot, sent: Transmission, block: bytes) -> None:
        context = struct.pack(
            ">6s3BBHBHBBBHHB",
            *(b"mac-nr", TDD, UPLINK, C_RNTI, RNTI, sent.rnti, UE_ID, sent.rnti),
            *(HARQ_ID, (sent.process or (0, 0))[1]),
            *(FRAME_AND_SLOT, sent.frame % CYCLE, slot.carrier["slot_number"], PAYLOAD),
        )
        packet, time = HEURISTIC + context + block, divmod(round(1e6 * slot.seconds), 10**6)
        self._write(struct.pack("<4I", *time, len(packet), len(packet)) + packet)

    def close(self) -> None:
        with naming_file(self._path):
            self._file.close()

    def _write(self, content: bytes) -> None:
        with naming_file(self._path):
            self._file.write(content)
            self._file.flush()
