"""Writing points, with whichever functions the device has."""

from collections.abc import Sequence

from loopwright_bridge.link import LinkError, WriteRefused
from loopwright_bridge.modbus.plan import BIT_TABLES, Block, encoder
from loopwright_bridge.modbus.request import EXCEPTION, ILLEGAL_FUNCTION, Refusal, show, write_request
from loopwright_bridge.modbus.requester import Faults, Requester
from loopwright_bridge.modbus.transport import Transport
from loopwright_bridge.point import Point, Table

# The most that one request can carry, by the standard
_BITS = 1968
_REGISTERS = {None: 123, 6: 1, 16: 123, 23: 121}


class Writer(Requester):
    __slots__ = ("_failed", "_failures", "_function", "_single")

    def __init__(self, transport: Transport, device: int, timeout: float, function: int | None) -> None:
        if function not in _REGISTERS:
            raise ValueError(f"write_function must be 6, 16 or 23, not {function}")
        super().__init__(transport, device, timeout, self._fits)
        self._function = function
        # The functions that can write a single address, with the one that last worked in front
        self._single = {"coil": (5, 15), "holding": (function,) if function else (6, 16)}
        self._failed: dict[tuple[Table, int], int] = {}  # the writes that last ended a call, and in what order
        self._failures = 0

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        """`_attempt` and `_ask` are written out on this path: a frame that a waiting task holds leaves the cache."""
        faults: dict[int, LinkError] = {}
        blocks = self._planner.plan(points)
        if self._failures:  # those go last, or one address that gets no answer would keep the safe values from the rest
            blocks = sorted(blocks, key=self._last_failure)
        for block in blocks:
            try:
                try:
                    self._carry_out(block, values, faults)
                except Refusal as refusal:
                    self._halve(block, refusal.with_traceback(None), values, faults)
            except LinkError:
                self._failures += 1
                self._failed[block.table, block.address] = self._failures
                raise
            if self._failures and self._failed.pop((block.table, block.address), 0) and not self._failed:
                self._failures = 0
        if faults:
            raise _refused(points, faults)

    def _last_failure(self, block: Block) -> int:
        return self._failed.get((block.table, block.address), 0)

    def _carry_out(self, block: Block, values: Sequence[float], faults: Faults) -> None:
        try:
            function = block.function or self._choose_function(block)
            data = block.encode(values)
        except ValueError as cause:
            return self._write_around(block, values, faults, cause)
        request = write_request(function, block.address, block.count, data)
        if (reply := self._transport.exchange(self._device, request, self._timeout))[0] >= EXCEPTION:
            reply = self._try_other_function(block, data, Refusal(str(self), request, reply))
        if function == 23 and reply[2:] != data:
            self._blame_read_back(block, values, faults, reply)

    def _try_other_function(self, block: Block, data: bytes, refusal: Refusal) -> bytes:
        function = block.function
        others = [other for other in self._single[block.table] if other != function]
        if refusal.code != ILLEGAL_FUNCTION or block.count > 1 or not others:
            raise refusal
        reply = self._ask(write_request(others[0], block.address, 1, data))
        self._single[block.table] = others[0], function
        self._planner.replan()
        return reply

    def _choose_function(self, block: Block) -> int:
        if block.table not in self._single:
            raise ValueError(f"the {block.table} table is read-only")
        if block.count == 1:
            block.function = self._single[block.table][0]
        elif block.table == "holding" and self._function == 6:
            raise ValueError("function 6 would write the value in pieces. Set write_function to 16 or 23")
        else:
            block.function = 15 if block.table == "coil" else self._function or 16
        return block.function

    def _write_around(self, block: Block, values: Sequence[float], faults: Faults, cause: ValueError) -> None:
        """Write all of a block but the values that cannot be sent."""
        if halves := block.halves():
            for half in halves:
                self._attempt(half, values, faults)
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

    def _fits(self, table: Table, count: int, gap: int) -> bool:
        return gap == 0 and count <= (_BITS if table in BIT_TABLES else _REGISTERS[self._function])


def _refused(points: Sequence[Point], faults: dict[int, LinkError]) -> WriteRefused:
    return WriteRefused({points[index]: str(fault) for index, fault in faults.items()})
