"""Which points share a request, and what has been learnt of the ranges that a device refuses."""

from array import array
from bisect import bisect_right, insort
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pymodbus.pdu.utils import pack_bitstring

from loopwright_bridge import codec
from loopwright_bridge.modbus.request import read_request
from loopwright_bridge.point import Point, Table

BIT_TABLES = ("coil", "discrete")
_READ_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_CACHED_PLANS = 64  # one for each mix of sample times that fall due together; trips make more, for a while

Span = tuple[Table, int, int]  # a point's table, its first address, and the address after its last
Member = tuple[int, Point]  # a point, with its place in the caller's sequence


class Proof(NamedTuple):
    """A read across gaps that has agreed with its parts. Past its last gap, both may have been shifted alike."""

    table: Table
    first: int
    after_gaps: int  # the address after its last gap
    after: int


def span(point: Point) -> Span:
    return point.table, point.address, point.address + (1 if point.table in BIT_TABLES else codec.width(point.type))


class Block:
    """The points of one request, in the order of their addresses."""

    __slots__ = (
        "_encoders",
        "address",
        "count",
        "decoders",
        "function",
        "members",
        "parts",
        "read",
        "table",
        "trusted",
    )

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        self.table, self.address = members[0][1].table, members[0][1].address
        self.count = max(span(point)[2] for _, point in members) - self.address
        self.read = read_request(_READ_FUNCTIONS[self.table], self.address, self.count)
        # For each point: its place, and the function and offset that take its value from a reply to `read`
        self.decoders = _shared(tuple((index, *self._decoder(point)) for index, point in members))
        self._encoders = _shared(tuple((index, encoder(point)) for index, point in members))
        self.trusted = False  # its read has been answered, and found right
        self.parts: Sequence[Block] = ()  # in which it is read until then
        self.function = 0  # with which it is written, once that has been chosen

    def encode(self, values: Sequence[float]) -> bytes:
        """The data of a write, or `ValueError`."""
        data = b""
        for index, encode in self._encoders:
            data += encode(values[index])
        return pack_bitstring(list(map(bool, array("H", data)))) if self.table == "coil" else data

    def runs(self, proofs: Iterable[Proof] = ()) -> list["Block"]:
        """Parted wherever an address is unused, except where a part lies within one proof. Empty if it stays whole."""
        runs: list[list[Member]] = []
        ends: list[int] = []
        for member in self.members:
            _, address, after = span(member[1])
            if not runs or address > ends[-1]:
                runs.append([])
                ends.append(after)
            runs[-1].append(member)
            ends[-1] = max(ends[-1], after)
        parts, known = runs[:1], [proof for proof in proofs if proof.table == self.table]
        for run, end in zip(runs[1:], ends[1:], strict=True):
            first, address = parts[-1][0][1].address, run[0][1].address
            if any(proof.first <= first and address <= proof.after_gaps and end <= proof.after for proof in known):
                parts[-1] += run
            else:
                parts.append(run)
        return [Block(part) for part in parts] if parts[1:] else []

    def halves(self) -> tuple["Block", "Block"] | None:
        """Parted at the widest gap, the likeliest to be refused, and else in the middle. None for a single value."""
        spans = [span(point) for _, point in self.members]
        places = [at for at in range(1, len(spans)) if spans[at] != spans[at - 1]]
        if not places:
            return None
        at = max(places, key=lambda at: (spans[at][1] - spans[at - 1][2], -abs(2 * at - len(spans))))
        return Block(self.members[:at]), Block(self.members[at:])

    def _decoder(self, point: Point) -> tuple[codec.Decoder, int]:
        if self.table in BIT_TABLES:
            return _bit, 16 + point.address - self.address
        return codec.decoder(point.type, point.order), 2 + 2 * (point.address - self.address)


def encoder(point: Point) -> codec.Encoder:
    return codec.encoder("bool" if point.table in BIT_TABLES else point.type, point.order)


@lru_cache(maxsize=4096)
def _shared(coders: tuple[Any, ...]) -> tuple[Any, ...]:
    """One copy for all devices of a kind, which then stays in the processor's cache."""
    return coders


def _bit(data: bytes, at: int) -> float:
    return float(data[at >> 3] >> (at & 7) & 1)


class Planner:
    """Groups points into as few blocks as `fits` and the cuts allow.

    `fits(table, count, gap)` says whether a block may grow to `count` addresses by skipping `gap` of them. The gap is
    negative where values overlap.
    """

    __slots__ = ("_cuts", "_fits", "_last_plan", "_last_points", "_lasting_cuts", "_plans")

    def __init__(self, fits: Callable[[Table, int, int], bool]) -> None:
        self._fits = fits
        self._cuts: list[Span] = []
        self._lasting_cuts: list[Span] = []
        self._plans: dict[tuple[Point, ...], Sequence[Block]] = {}
        self._last_points: tuple[Point, ...] | None = None  # most devices are asked for the same tuple in every scan
        self._last_plan: Sequence[Block] = ()

    def plan(self, points: Sequence[Point]) -> Sequence[Block]:
        if points is self._last_points:
            return self._last_plan
        key = tuple(points)
        plan = self._plans.get(key)
        if plan is None:
            if len(self._plans) >= _CACHED_PLANS:
                del self._plans[next(iter(self._plans))]
            plan = self._plans[key] = self._group(key)
        self._last_points, self._last_plan = key, plan
        return plan

    def cut_before(self, block: Block, lasting: bool = False) -> None:
        """No request reaches both the first point of `block` and one below it: until `forget`, or for good."""
        place = span(block.members[0][1])
        insort(self._cuts, place)
        if lasting:
            insort(self._lasting_cuts, place)
        self.replan()

    def forget(self) -> None:
        self._cuts = self._lasting_cuts.copy()
        self.replan()

    def replan(self) -> None:
        """Drop the blocks, and what has been noted on them."""
        self._plans.clear()
        self._last_points = None

    def _group(self, points: Sequence[Point]) -> Sequence[Block]:
        groups: list[list[Member]] = []
        section, start, end = None, 0, 0
        for place, index in sorted((span(point), index) for index, point in enumerate(points)):
            table, address, after = place
            here = table, bisect_right(self._cuts, place)
            if here != section or not self._fits(table, max(end, after) - start, address - end):
                groups.append([])
                section, start, end = here, address, after
            groups[-1].append((index, points[index]))
            end = max(end, after)
        return tuple(map(Block, groups))
