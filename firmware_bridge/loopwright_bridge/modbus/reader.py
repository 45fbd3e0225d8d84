"""Reading points, in as few requests as the device has shown that it answers rightly."""

from collections import Counter
from collections.abc import Sequence

from loopwright_bridge.link import LinkDown, LinkError
from loopwright_bridge.modbus.merging import Readings, Verdict, compare
from loopwright_bridge.modbus.plan import BIT_TABLES, Block, Proof
from loopwright_bridge.modbus.request import EXCEPTION, ILLEGAL_FUNCTION, REQUEST_AT_FAULT, Refusal
from loopwright_bridge.modbus.requester import Faults, Requester
from loopwright_bridge.modbus.transport import Transport
from loopwright_bridge.point import Point, Table

_REGISTERS, _BITS = 125, 2000  # the most in one request, by the standard
# The turns at which a read on trial is compared with its parts, in each round. Not the first: many are made only once.
_COMPARED_AT, _ROUND = (2, 3, 4, 8, 16, 32, 0), 64


class Reader(Requester):
    __slots__ = ("_max_gap", "_on_trial", "_proofs", "_trusted", "notices")

    _never_halved = (ILLEGAL_FUNCTION,)

    def __init__(self, transport: Transport, device: int, timeout: float, max_gap: int) -> None:
        super().__init__(transport, device, timeout, self._fits)
        self._max_gap = max_gap
        # Reads, by their PDUs: those that are believed, and how often each of the others has been wanted
        self._trusted: set[bytes] = set()
        self._on_trial: Counter[bytes] = Counter()
        self._proofs: set[Proof] = set()
        self.notices: list[str] = []

    def read(self, points: Sequence[Point]) -> Readings:
        values: Readings = [0.0] * len(points)
        for block in self._planner.plan(points):
            if not block.trusted:
                self._attempt(block, values, values)
            elif (reply := self._transport.exchange(self._device, block.read, self._timeout))[0] >= EXCEPTION:
                self._halve(block, Refusal(str(self), block.read, reply), values, values)
            else:
                for index, decode, offset in block.decoders:
                    values[index] = decode(reply, offset)
        return values

    def is_settled(self, points: Sequence[Point]) -> bool:
        """Whether every merged read that they now need has been tried."""
        merged = (block for block in self._planner.plan(points) if block.halves())
        return all(self._is_trusted(block) or self._on_trial[block.read.pdu] >= _COMPARED_AT[0] for block in merged)

    def forget(self) -> None:
        super().forget()
        self._trusted.clear()
        self._proofs.clear()

    def _is_trusted(self, block: Block) -> bool:
        """The same request may have been trusted unproved, for points that left no gap: one had a wrong address."""
        return block.trusted or (block.read.pdu in self._trusted and not block.runs(self._proofs))

    def _carry_out(self, block: Block, values: Readings, faults: Faults) -> None:
        pdu = block.read.pdu
        if not self._is_trusted(block):
            self._on_trial[pdu] += 1
            # Adjacent values are read together at once, and in halves only if that has had no answer.
            block.parts = block.parts or block.runs(self._proofs)
            block.parts = block.parts or (self._on_trial[pdu] > 1 and block.halves()) or ()
            if block.parts:
                return self._read_on_trial(block, block.parts, values)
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
        for part in parts:
            self._attempt(part, values, values)
        if self._on_trial[block.read.pdu] % _ROUND not in _COMPARED_AT:
            return
        if all(isinstance(values[index], LinkError) for index, _ in block.members):
            return  # as from a PLC that is stopped
        try:
            merged = self._ask(block.read)
        except LinkError as error:
            if isinstance(error, Refusal) and error.code in REQUEST_AT_FAULT:
                return self._planner.cut_before((block.halves() or parts)[1])
            self._split(block, parts, "gets no answer, though reads of its parts do")
            if isinstance(error, LinkDown):
                raise
            return
        if compare(block, merged, values, values) is Verdict.UNPROVEN:
            return
        before = values.copy()  # a second reading shows which of them are moving
        for part in parts:
            self._attempt(part, values, values)
        verdict = compare(block, merged, before, values)
        if verdict is Verdict.PROVEN:
            self._trust(block)
            if runs := block.runs():
                self._proofs.add(Proof(block.table, block.address, runs[-1].address, block.address + block.count))
        elif verdict is Verdict.WRONG:
            self._split(block, parts, "gives other values than reads of its parts")

    def _trust(self, block: Block) -> None:
        block.trusted = True
        self._trusted.add(block.read.pdu)
        del self._on_trial[block.read.pdu]

    def _split(self, block: Block, parts: Sequence[Block], fault: str) -> None:
        """For good: a device that hangs up at such a read would otherwise be sent it after every reconnection."""
        for part in parts[1:]:
            self._planner.cut_before(part, lasting=True)
        self.notices.append(f"{block.read} {fault}, so the parts are read instead")

    def _fits(self, table: Table, count: int, gap: int) -> bool:
        if table in BIT_TABLES:
            return count <= _BITS and gap <= 16 * self._max_gap
        return count <= _REGISTERS and gap <= self._max_gap
