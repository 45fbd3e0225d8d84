"""Whether a read across unused addresses gives what reads of its parts give.

Some devices leave the unused addresses out of their reply, so that all after them is shifted forward. Equal values
alone do not rule that out: two cold ovens read the same. A value proves its place only if it is found there, and not
at any place to which it could have been shifted. Values may move a little between the reads.
"""

from enum import Enum

from loopwright_bridge.link import LinkError
from loopwright_bridge.modbus.plan import BIT_TABLES, Block, span

_ALIKE = 0.05  # of their size: more than noise moves a reading that is not close to zero
_UNLIKE = 0.25  # and this is far more
_FLICKER = 3  # by so many raw units a reading close to zero may move, which shows nothing either way

Readings = list[float | LinkError]


class Verdict(Enum):
    PROVEN = "proven"
    UNPROVEN = "unproven"
    WRONG = "wrong"


def compare(block: Block, merged: bytes, before: Readings, after: Readings) -> Verdict:
    """`merged` is the reply to the block's read, and the others are what its parts gave before and after it."""
    bits = block.table in BIT_TABLES
    shift, end = 0, block.address  # the furthest that a value may have been shifted; the address after the last value
    for (_, point), (index, decode, offset) in zip(block.members, block.decoders, strict=True):
        shift += max(point.address - end, 0)
        end = max(end, span(point)[2])
        value, again = before[index], after[index]
        if isinstance(value, LinkError) or isinstance(again, LinkError) or not _alike(value, again):
            continue
        found = decode(merged, offset)
        if _alike(value, found):
            places = (offset - step * (1 if bits else 2) for step in range(1, shift + 1))
            if all(_unlike(value, decode(merged, place)) for place in places):
                shift = 0
        elif _unlike(value, found) and (bits or not abs(found - value) <= _FLICKER):
            return Verdict.WRONG
    return Verdict.UNPROVEN if shift else Verdict.PROVEN


def _alike(value: float, other: float) -> bool:
    return abs(other - value) <= _ALIKE * abs(value)


def _unlike(value: float, other: float) -> bool:
    return not abs(other - value) <= _UNLIKE * abs(value)  # so NaN is unlike everything
