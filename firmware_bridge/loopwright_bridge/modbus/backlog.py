"""The requests that an RTU device has not answered, and whose replies may therefore still come.

An RTU reply names neither its request nor, for a read, its address. But a device answers in order. So a reply is
credited to the oldest request that it fits, and settles that one and all before it.
"""

from loopwright_bridge.modbus.request import READS, Request, read_request


class Backlog:
    def __init__(self) -> None:
        self._owed: list[tuple[Request, float]] = []

    def add(self, request: Request, expiry: float) -> None:
        self._owed.append((request, expiry))

    def expire(self, now: float) -> None:
        self._owed = [entry for entry in self._owed if entry[1] > now]

    def shadows(self, request: Request) -> bool:
        """Whether a reply still owed could pass for the reply to `request`."""
        return any(owed.prefix == request.prefix and not interchangeable(owed, request) for owed, _ in self._owed)

    def sizes(self, function: int) -> set[int]:
        """The lengths that an owed reply can have, given its first byte."""
        return {2} if function & 0x80 else {owed.size for owed, _ in self._owed if owed.function == function}

    def settle(self, reply: bytes) -> Request | None:
        """The request to which `reply` is credited, if any."""
        for index, (owed, _) in enumerate(self._owed):
            if owed.is_answered_by(reply):
                del self._owed[: index + 1]
                return owed
        return None

    def __bool__(self) -> bool:
        return bool(self._owed)


def interchangeable(earlier: Request, request: Request) -> bool:
    """The same write twice has the same effect, whichever is acknowledged. The same read twice has an older value."""
    return earlier.pdu == request.pdu and request.function not in READS


def fence(request: Request) -> Request:
    """A harmless read of the same place, whose reply cannot be mistaken for the reply to `request`.

    A refusal serves as well as a value.
    """
    function, address = request.function, request.address
    if function not in READS:
        return read_request(1 if function in (5, 15) else 3, address, request.count)
    shortest = read_request(function, address, 1)
    if shortest.size != request.size:
        return shortest
    return read_request(function, address, 9 if function in (1, 2) else 2)
