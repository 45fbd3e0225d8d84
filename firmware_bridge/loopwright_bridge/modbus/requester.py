"""What reading and writing have in common: a block that the device refuses is halved until the cause is found."""

from collections.abc import Callable
from typing import Any

from loopwright_bridge.link import LinkError
from loopwright_bridge.modbus.plan import Block, Planner
from loopwright_bridge.modbus.request import EXCEPTION, REQUEST_AT_FAULT, Refusal, Request
from loopwright_bridge.modbus.transport import Transport
from loopwright_bridge.point import Table

Faults = dict[int, LinkError] | list[float | LinkError]  # by the point's place in the caller's sequence


class Requester:
    __slots__ = ("_device", "_planner", "_timeout", "_transport")

    _never_halved: tuple[int, ...] = ()  # exception codes that a smaller request would get too

    def __init__(
        self, transport: Transport, device: int, timeout: float, fits: Callable[[Table, int, int], bool]
    ) -> None:
        self._transport, self._device, self._timeout = transport, device, timeout
        self._planner = Planner(fits)

    def __str__(self) -> str:
        return f"device {self._device} at {self._transport}"

    def forget(self) -> None:
        self._planner.forget()

    def _carry_out(self, block: Block, values: Any, faults: Faults) -> None:
        """Raises `Refusal` if the device refuses the block."""
        raise NotImplementedError

    def _attempt(self, block: Block, values: Any, faults: Faults) -> bool | None:
        """True if it went through in one piece, False if none of it did, and None for anything between."""
        try:
            self._carry_out(block, values, faults)
        except Refusal as refusal:
            return self._halve(block, refusal.with_traceback(None), values, faults)
        return True

    def _halve(self, block: Block, refusal: Refusal, values: Any, faults: Faults) -> bool | None:
        if refusal.code not in REQUEST_AT_FAULT:
            raise refusal
        halves = block.halves()
        if halves is None or refusal.code in self._never_halved:
            for index, _ in block.members:
                faults[index] = refusal
            return False
        outcomes = {self._attempt(half, values, faults) for half in halves}
        if outcomes == {False}:  # as from a PLC that is stopped, which says nothing about its addresses
            return False
        if None not in outcomes:  # otherwise the cause lies within a half, and has been cut out there
            self._planner.cut_before(halves[1])
        return None

    def _ask(self, request: Request) -> bytes:
        reply = self._transport.exchange(self._device, request, self._timeout)
        if reply[0] >= EXCEPTION:
            raise Refusal(str(self), request, reply)
        return reply
