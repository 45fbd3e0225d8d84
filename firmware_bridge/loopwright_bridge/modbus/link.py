"""The link to one Modbus device."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from loopwright_bridge.link import LinkDown, LinkError, WriteRefused
from loopwright_bridge.modbus.merging import Readings, Verdict, compare
from loopwright_bridge.modbus.plan import BIT_TABLES, Block, Planner, encoder
from loopwright_bridge.modbus.request import (
    EXCEPTION,
    ILLEGAL_FUNCTION,
    REQUEST_AT_FAULT,
    Refusal,
    Request,
    show,
    write_request,
)
from loopwright_bridge.modbus.transport import Transport
from loopwright_bridge.point import Point, Table

# The most that one request can carry, by the standard
_READ_REGISTERS, _READ_BITS, _WRITE_BITS = 125, 2000, 1968
_WRITE_REGISTERS = {None: 123, 6: 1, 16: 123, 23: 121}
# At which of its turns a read on trial is compared with its parts; then again from the start. Not at the first, since
# many are wanted only once.
_COMPARED_AT, _ROUND = (2, 3, 4, 8, 16, 32, 0), 64

Faults = dict[int, LinkError]  # by the point's place in the caller's sequence
Action = Callable[[Block, Any, Faults], None]


class ModbusLink:
    """`write_function` is 6, 16 or 23 for registers; with None, whichever of 6 and 16 the device takes.

    `max_gap` is the most unused registers in a row that a read may span; with None, what suits the transport.
    """

    def __init__(
        self,
        transport: Transport,
        device_id: int = 1,
        timeout: float = 0.25,
        write_function: int | None = None,
        max_gap: int | None = None,
    ) -> None:
        if write_function not in _WRITE_REGISTERS:
            raise ValueError(f"write_function must be 6, 16 or 23, not {write_function}")
        if not 0 <= device_id <= 255:
            raise ValueError(f"device_id must be from 0 to 255, not {device_id}")
        self._transport, self._device, self._timeout = transport, device_id, timeout
        self._write_function = write_function
        self._max_gap = transport.max_gap if max_gap is None else max_gap
        self._reads, self._writes = Planner(self._fits_read), Planner(self._fits_write)
        # The functions that can write a single address, with the one that last worked in front
        self._single = {"coil": (5, 15), "holding": (write_function,) if write_function else (6, 16)}
        self._failed: dict[tuple[Table, int], int] = {}  # the writes that last ended a call, and in what order
        self._failures = 0
        # Reads, by their PDUs: those that are believed, and how often each of the others has been wanted
        self._trusted: set[bytes] = set()
        self._on_trial: Counter[bytes] = Counter()
        self.notices: list[str] = []

    def __str__(self) -> str:
        return f"device {self._device} at {self._transport}"

    def open(self) -> None:
        self._transport.open()

    def close(self) -> None:
        self._transport.close()
        self._reads.forget()  # the device may come back with another program
        self._writes.forget()
        self._trusted.clear()

    def read(self, points: Sequence[Point]) -> Readings:
        return self._read_blocks(self._reads.plan(points), len(points))

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        faults: Faults = {}
        blocks, failed = self._writes.plan(points), self._failed
        if failed:  # these go last, or one address that gets no answer would keep the safe values from all after it
            blocks = sorted(blocks, key=lambda block: failed.get((block.table, block.address), 0))
        for block in blocks:
            try:
                self._attempt(self._write, self._writes, block, values, faults)
            except LinkError:
                self._failures += 1
                failed[block.table, block.address] = self._failures
                raise
            if failed:
                failed.pop((block.table, block.address), None)
        if faults:
            raise WriteRefused({points[index]: str(fault) for index, fault in faults.items()})

    def _attempt(self, action: Action, planner: Planner, block: Block, values: Any, faults: Faults) -> bool | None:
        """Carry out a block, in parts if the device refuses the whole.

        True if it went through in one piece, False if none of it did, and None for anything between.
        """
        try:
            action(block, values, faults)
        except Refusal as refusal:
            if refusal.code not in REQUEST_AT_FAULT:
                raise
            halves = block.halves()
            # A device without the function to write several addresses may have the one to write one.
            if halves is None or (refusal.code == ILLEGAL_FUNCTION and planner is self._reads):
                faults.update((index, refusal.with_traceback(None)) for index, _ in block.members)
                return False
        else:
            return True
        outcomes = {self._attempt(action, planner, half, values, faults) for half in halves}
        if outcomes == {False}:  # as from a PLC that is stopped, which says nothing about its addresses
            return False
        if None not in outcomes:  # otherwise the cause lies within a half, and has been cut out there
            planner.cut_before(halves[1])
        return None

    def _read_blocks(self, blocks: Sequence[Block], count: int) -> Readings:
        values: Readings = [0.0] * count
        faults: Faults = {}
        for block in blocks:
            self._attempt(self._read, self._reads, block, values, faults)
        for index, fault in faults.items():
            values[index] = fault
        return values

    def _read(self, block: Block, values: Readings, faults: Faults) -> None:
        pdu = block.read.pdu
        if pdu in self._trusted:
            reply = self._ask(block.read)
        else:
            self._on_trial[pdu] += 1
            # Adjacent values are read together at once, and in halves only if that has had no answer.
            parts = block.runs if block.runs[1:] else block.halves() if self._on_trial[pdu] > 1 else None
            if parts:
                return self._read_on_trial(block, parts, values)
            try:
                reply = self._ask(block.read)
            except Refusal as refusal:
                if refusal.code in REQUEST_AT_FAULT:
                    del self._on_trial[pdu]
                raise
            self._trust(block)
        for index, decode, offset in block.decoders:
            values[index] = decode(reply, offset)

    def _read_on_trial(self, block: Block, parts: Sequence[Block], values: Readings) -> None:
        """The values come from the parts. The whole is read only to be compared with them."""
        before = self._read_blocks(parts, len(values))
        for index, _ in block.members:
            values[index] = before[index]
        if self._on_trial[block.read.pdu] % _ROUND not in _COMPARED_AT:
            return
        if all(isinstance(before[index], LinkError) for index, _ in block.members):
            return  # as from a PLC that is stopped
        try:
            merged = self._ask(block.read)
        except LinkError as error:
            if isinstance(error, Refusal) and error.code in REQUEST_AT_FAULT:
                return self._reads.cut_before((block.halves() or parts)[1])
            self._split(block, parts, "gets no answer, though reads of its parts do")
            if isinstance(error, LinkDown):
                raise
            return
        verdict = compare(block, merged, before, before)
        if verdict is not Verdict.UNPROVEN:  # unless the values were moving
            verdict = compare(block, merged, before, self._read_blocks(parts, len(values)))
        if verdict is Verdict.PROVEN:
            self._trust(block)
        elif verdict is Verdict.WRONG:
            self._split(block, parts, "gives other values than reads of its parts")

    def _trust(self, block: Block) -> None:
        self._trusted.add(block.read.pdu)
        del self._on_trial[block.read.pdu]

    def _split(self, block: Block, parts: Sequence[Block], fault: str) -> None:
        """For good: a device that hangs up at such a read would otherwise be sent it after every reconnection."""
        for part in parts[1:]:
            self._reads.cut_before(part, lasting=True)
        self.notices.append(f"{block.read} {fault}, so the parts are read instead")

    def _write(self, block: Block, values: Sequence[float], faults: Faults) -> None:
        table, count = block.table, block.count
        try:
            if table not in self._single:
                raise ValueError(f"the {table} table is read-only")
            if count > 1 and table == "holding" and self._write_function == 6:
                raise ValueError("function 6 would write the value in pieces. Set write_function to 16 or 23")
            data = block.encode(values)
        except ValueError as cause:
            self._write_around(block, values, faults, cause)
            return
        if count == 1:
            reply = self._write_single(block, data)
        else:
            function = 15 if table == "coil" else self._write_function or 16
            reply = self._ask(write_request(function, block.address, count, data))
        if reply[0] == 23 and reply[2:] != data:
            self._blame_read_back(block, values, faults, reply)

    def _write_single(self, block: Block, data: bytes) -> bytes:
        functions = self._single[block.table]
        try:
            return self._ask(write_request(functions[0], block.address, 1, data))
        except Refusal as refusal:
            if refusal.code != ILLEGAL_FUNCTION or len(functions) == 1:
                raise
        reply = self._ask(write_request(functions[1], block.address, 1, data))
        self._single[block.table] = functions[::-1]
        return reply

    def _write_around(self, block: Block, values: Sequence[float], faults: Faults, cause: ValueError) -> None:
        """Write all of a block but the values that cannot be sent."""
        if halves := block.halves():
            for half in halves:
                self._attempt(self._write, self._writes, half, values, faults)
        else:
            faults[block.members[0][0]] = LinkError(
                f"cannot write {block.table} address {block.address} of {self}: {cause}"
            )

    def _blame_read_back(self, block: Block, values: Sequence[float], faults: Faults, reply: bytes) -> None:
        for (index, point), (_, decode, offset) in zip(block.members, block.decoders, strict=True):
            sent = encoder(point)(values[index])
            if (held := reply[offset : offset + len(sent)]) != sent:
                faults[index] = LinkError(
                    f"{self} holds {decode(reply, offset):g} ({show(held)}) at holding address {point.address} "
                    f"just after {decode(sent, 0):g} ({show(sent)}) was written there"
                )

    def _ask(self, request: Request) -> bytes:
        reply = self._transport.exchange(self._device, request, self._timeout)
        if reply[0] & EXCEPTION:
            raise Refusal(str(self), request, reply)
        return reply

    def _fits_read(self, table: Table, count: int, gap: int) -> bool:
        if table in BIT_TABLES:
            return count <= _READ_BITS and gap <= 16 * self._max_gap
        return count <= _READ_REGISTERS and gap <= self._max_gap

    def _fits_write(self, table: Table, count: int, gap: int) -> bool:
        return gap == 0 and count <= (_WRITE_BITS if table in BIT_TABLES else _WRITE_REGISTERS[self._write_function])
