"""Making the reads of a run, and showing what each point gives."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from time import monotonic, sleep

from loopwright.cli.plausibility import Item, alternatives, doubt, items, remark
from loopwright.engine.assembly import Engine
from loopwright.engine.device import Batch
from loopwright.engine.link_calls import (
    LINK_FAILURES,
    as_list,
    as_number,
    close_quietly,
    is_lost,
    pass_on_interrupt,
    words,
)
from loopwright.engine.links import notices
from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.words import amount, place
from loopwright.terminal import err, out, warn
from loopwright_bridge import Link, Point, codec
from loopwright_bridge.link import NoReadBack, NotYet
from loopwright_bridge.modbus.link import ModbusLink

SCANS = 3  # a merged read is compared with its parts in the second, and made by itself in the third
MOST_RETRIES = 16  # of a read that fails in a new way each time, as while the link finds out how much it may ask for
SILENT_POINTS = 3  # then a device that has answered nothing is taken to be absent
MOST_SEARCHES = 10  # for a better address or order; each takes several requests
KEY_WIDTH = 16  # at least, so that the columns of different links mostly line up
LOOK_EVERY, QUIET_WAIT = 0.02, 1.0  # seconds, for a first value; a longer wait is announced

Reading = float | str  # a raw value, or why there is none


def check_links(spec: Spec, links: Mapping[str, Link]) -> tuple[int, int]:
    """How many links and points could not be read, and how many values look wrong."""
    batches: defaultdict[str, list[Batch]] = defaultdict(list)
    for scanner in Engine(spec, links).scanners.values():
        for batch in scanner.rehearse():
            batches[batch.device.name].append(batch)
    points: defaultdict[str, list[Item]] = defaultdict(list)
    for item in items(spec):
        points[item.signal.link].append(item)
    tally: Counter[str] = Counter()
    for sharing in spec.connections():
        try:  # a connection stays open for all of its links, as in a run
            for link in sharing:
                _LinkCheck(link, links[link.name], tally).run(batches[link.name], points[link.name])
        finally:
            for link in sharing:
                close_quietly(links[link.name])
    return tally["unread"], tally["wrong"]


class _LinkCheck:
    def __init__(self, spec: LinkSpec, link: Link, tally: Counter[str]) -> None:
        self._spec, self._link, self._tally = spec, link, tally
        self._readings: dict[Point, Reading] = {}
        self._given: dict[Point, object] = {}  # the same, as the link gave them
        self._is_open = self._has_answered = self._has_failed = False
        self._took = 0.0  # the latest read

    def run(self, batches: Sequence[Batch], points: Sequence[Item]) -> None:
        if fault := self._open():
            return self._fail(fault)
        groups = dict.fromkeys(batch.input_points for batch in batches if batch.inputs)
        faults = [self._scan(group) for group in groups]
        self._await_first_values()
        self._warn_if_slow(points, max((took for _, took in faults), default=0.0))
        if outputs := tuple(item.signal.point for item in points if item.is_output):
            self._read(outputs)  # as a run does once; if that fails, it too reads them one by one
        self._show_all(points)
        if not any(isinstance(reading, str) for reading in self._readings.values()):
            for fault in dict.fromkeys(fault for fault, _ in faults if fault):
                self._fail(f"each point can be read by itself, but not as in a scan: {fault}")
        if self._has_answered and self._has_failed and self._spec.type.startswith("modbus"):
            warn(
                f"links.{self._spec.name}: some requests were answered and some were not. A device that needs a rest "
                "after each reply wants a pause, such as 0.05, and one that is deaf after connecting a connect_delay"
            )
        for notice in notices(self._link):
            warn(f"links.{self._spec.name}: {notice}")

    def _scan(self, points: tuple[Point, ...]) -> tuple[str, float]:
        """Read them as scans would, until the requests settle. Returns any fault, and the time that a read takes."""
        fault, done, link = "", 0, self._link
        for left in reversed(range(SCANS + MOST_RETRIES)):
            settled = not isinstance(link, ModbusLink) or link.is_settled(points)
            before, fault = fault, self._read(points)
            done = 0 if fault else done + 1
            if done >= SCANS and (settled or not left):
                return "", self._took
            if fault and fault.partition(" (sent")[0] == before.partition(" (sent")[0]:
                break
        for point in points:
            self._readings.pop(point, None)
        return fault or "some of its reads fail", 0.0

    def _await_first_values(self) -> None:
        """The link ends the wait, with a value or with another error."""
        announce_at = monotonic() + QUIET_WAIT
        while awaited := tuple(point for point, given in self._given.items() if isinstance(given, NotYet)):
            if monotonic() > announce_at:
                announce_at = math.inf
                err.print(f"waiting for a first value of {', '.join(map(str, awaited[:3]))}, for as long as max_age")
            sleep(LOOK_EVERY)
            if fault := self._read(awaited):
                return self._readings.update(dict.fromkeys(awaited, fault))

    def _warn_if_slow(self, points: Sequence[Item], reading: float) -> None:
        needed = reading + self._spec.pause * any(item.is_output for item in points)
        fastest = min(points, key=lambda item: item.sample_time, default=None)
        if fastest and needed > fastest.sample_time:
            warn(
                f"links.{self._spec.name}: a scan takes {needed:.2g} s or more, but {fastest.key} has a sample time of "
                f"{fastest.sample_time:g} s, so scans will be skipped"
            )

    def _show_all(self, points: Sequence[Item]) -> None:
        width = max([KEY_WIDTH, *(len(item.key) for item in points)])
        for shown, item in enumerate(points):
            point = item.signal.point
            if shown == SILENT_POINTS and not self._has_answered:
                return self._fail(f"nothing is answered, so its other {len(points) - shown} points were not tried")
            if point not in self._readings and (fault := self._read((point,))):
                self._readings[point] = fault
            self._show(item, self._readings[point], width)

    def _show(self, item: Item, raw: Reading, width: int) -> None:
        signal, point = item.signal, item.signal.point
        coding = f", {point.type}" + f" {point.order}" * (codec.width(point.type) > 1)
        heading = f"{item.key:{width}} {place(signal)}{'' if point.channel else coding}:"
        if isinstance(self._given.get(point), NoReadBack):
            return out.print(f"{heading} not read back ({raw})", style="yellow")
        if isinstance(raw, str):
            self._tally["unread"] += 1
            return out.print(f"{heading} {raw}{_reference_hint(point)}", style="red")
        bit = "" if signal.bit is None else f", bit {signal.bit}"
        line = f"{heading} raw {raw:.10g}{bit} = {amount(signal.value(raw), item.unit, 7)}"
        if wrong := doubt(item, raw):
            self._tally["wrong"] += 1
            out.print(f"{line}  ({wrong})", style="red")
            if self._tally["wrong"] <= MOST_SEARCHES and raw not in signal.invalid:
                for alternative in alternatives(item, raw, self._registers):
                    out.print(f"  {alternative}")
        elif note := remark(item, raw):
            out.print(f"{line}  ({note})", style="yellow")
        else:
            out.print(line)

    def _registers(self, point: Point) -> bytes | None:
        whole = replace(point, type="uint16", order="ABCD")
        registers = tuple(replace(whole, address=point.address + n) for n in range(codec.width(point.type)))
        has_failed = self._has_failed
        self._read(registers)
        self._has_failed = has_failed  # these are guesses, which the device need not answer
        found = [word for register in registers if isinstance(word := self._readings.pop(register, None), float)]
        return b"".join(int(word).to_bytes(2) for word in found) if len(found) == len(registers) else None

    def _read(self, points: tuple[Point, ...]) -> str:
        """Note what each gives, or return why the whole read failed."""
        if fault := self._open():
            return fault
        start = monotonic()
        try:
            values = as_list(self._link.read(points), points)
            self._given.update(zip(points, values, strict=True))
            self._readings.update(zip(points, map(as_number, values), strict=True))
        except LINK_FAILURES as error:
            pass_on_interrupt(error)
            self._has_failed = True
            if is_lost(error):
                close_quietly(self._link)
                self._is_open = False
            return words(error)
        self._has_answered, self._took = True, monotonic() - start
        return ""

    def _open(self) -> str:
        try:
            if not self._is_open:
                self._link.open()
        except LINK_FAILURES as error:
            pass_on_interrupt(error)
            return words(error)
        self._is_open = True
        return ""

    def _fail(self, fault: str) -> None:
        self._tally["unread"] += 1
        out.print(f"links.{self._spec.name}: {fault}", style="red")


def _reference_hint(point: Point) -> str:
    if point.channel or not (point.address // 10_000 in (1, 3, 4) and point.address % 10_000):
        return ""
    return (
        f"\n  If {point.address} is from a PLC manual, write reference = {point.address} instead: "
        f"on the wire that is address {point.address % 10_000 - 1}."
    )
