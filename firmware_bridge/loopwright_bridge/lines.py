"""The lines of docs/serial-protocol.md: `>17 GET A0*CRC`, `<17 OK A0=512*CRC`."""

import re
from binascii import crc_hqx

VERSION = 1
REQUEST, REPLY = b">", b"<"
MAX_CHANNELS = 6  # on one line, which then fits MAX_LINE whatever the values
MAX_LINE = 110  # bytes from the mark to the end of the CRC: little enough for a microcontroller to hold
TYPED_CRC = b"xxxx"  # what a person types in place of a request's CRC

_LINE_END = re.compile(rb"[\r\n]")
_LINE = re.compile(rb"(.([0-9]{1,5}) ([ -~]*))\*(....)")


def encode(mark: bytes, sequence: str, body: str) -> bytes:
    text = mark + f"{sequence} {body}".encode("ascii")
    return text + b"*" + _crc(text) + b"\r\n"


class LineReader:
    """Picks the sound lines that start with `mark` out of any bytes, holding no more than one line between calls."""

    def __init__(self, mark: bytes) -> None:
        self._mark = mark
        self._partial = b""

    def feed(self, data: bytes) -> list[tuple[str, str]]:
        """The sequence number and body of each line that `data` completes."""
        *lines, partial = _LINE_END.split(self._partial + data)
        self._partial = self._from_mark(partial)
        found = []
        for line in lines:
            if match := _LINE.fullmatch(self._from_mark(line)):
                text, sequence, body, crc = match.groups()
                if crc == _crc(text) or (crc == TYPED_CRC and self._mark == REQUEST):
                    found.append((sequence.decode(), body.decode()))
        return found

    def _from_mark(self, line: bytes) -> bytes:
        """A mark starts afresh, so a line that was cut short does not cost the next one too."""
        start = line.rfind(self._mark, -MAX_LINE)
        return line[start:] if start >= 0 else b""


def _crc(text: bytes) -> bytes:
    return b"%04X" % crc_hqx(text, 0xFFFF)
