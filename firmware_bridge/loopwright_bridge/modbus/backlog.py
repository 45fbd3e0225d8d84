"""The requests that an RTU device has not answered, and whose replies may therefore still come.

An RTU reply names neither its request nor, for a read, its address. But a device answers in order. So a reply is
credited to the oldest request that it fits, and settles that one and all before it.
"""

from collections.abc import Sequence

from loopwright_bridge.modbus.request import EXCEPTION, READS, Request, read_request

_FENCE_LENGTHS = 12  # more than there can be fences unanswered, since each takes a time-out and they expire


class Backlog:
    def __init__(self) -> None:
        self._owed: list[tuple[Request, float]] = []
        self.answering = False
        """Whether the device has sent any sound reply since the last request."""
        self._muddled_until = 0.0

    def __bool__(self) -> bool:
        return bool(self._owed)

    def add(self, request: Request, expiry: float) -> None:
        self._owed.append((request, expiry))
        self.answering = False

    def fence_for(self, request: Request, now: float) -> Request | None:
        """The read that the device has to answer before `request` can be sent, if one is needed."""
        self._owed = [entry for entry in self._owed if entry[1] > now]
        if now < self._muddled_until:
            # The last reply was a refusal that may have been for a request still owed. Refusals differ only in their
            # function, so take one that is not owed, or else the one that settles most.
            functions = [owed.function for owed, _ in self._owed]
            return read_request(max((3, 4, 1, 2), key=lambda f: [*functions, f].index(f)), request.address, 1)
        ahead = self.ahead_of(request)
        return fence(request, ahead) if ahead else None

    def ahead_of(self, request: Request) -> list[Request]:
        """What has to be settled before `request` is sent: up to the last one whose reply could pass for its own."""
        ahead, overwritten = [owed for owed, _ in self._owed], False
        while ahead:
            last = ahead[-1]
            if last.prefix == request.prefix and (overwritten or not interchangeable(last, request)):
                break
            overwritten |= last.function not in READS and last.pdu != request.pdu
            ahead.pop()
        return ahead

    def sizes(self, function: int) -> set[int]:
        """The lengths that an owed reply can have, given its first byte."""
        return {2} if function & EXCEPTION else {owed.size for owed, _ in self._owed if owed.function == function}

    def settle(self, reply: bytes) -> Request | None:
        """The request to which `reply` is credited, if any."""
        for index, (owed, _) in enumerate(self._owed):
            if owed.is_answered_by(reply):
                del self._owed[: index + 1]
                self.answering = True
                self._muddled_until = self._owed[-1][1] if self._owed and reply[0] & EXCEPTION else 0.0
                return owed
        return None


def interchangeable(earlier: Request, request: Request) -> bool:
    """The same write twice running has one effect, whichever is acknowledged. The earlier of two reads is stale."""
    return earlier.pdu == request.pdu and request.function not in READS


def fence(request: Request, unlike: Sequence[Request]) -> Request:
    """A harmless read at the address of `request`, whose reply differs in length from the replies to `unlike`.

    If the device refuses it, that is an answer too.
    """
    function = request.function if request.function in READS else 1 if request.function in (5, 15) else 3
    taken = {other.prefix for other in unlike}
    for length in range(_FENCE_LENGTHS):
        read = read_request(function, request.address, 1 + length * (8 if function in (1, 2) else 1))
        if read.prefix not in taken:
            break
    return read
