"""The link to the devices behind one broker.

One connection listens. Each point that is written gets another, from its first write on, because a connection has only
one last will. Its client id follows from the point, so a broker drops an earlier connection for that point, of this
process or another, before it accepts the new one. An old output can then no longer arrive.
"""

import hashlib
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Sequence
from time import monotonic
from typing import cast

from paho.mqtt.client import MQTTMessage

from loopwright.engine.usage import Usage
from loopwright.links.mqtt.connection import Broker, Connection
from loopwright.links.mqtt.points import Command, Heard, Reading, Source, TopicPoint, quoted
from loopwright_bridge import LinkDown, LinkError, Point, WriteRefused
from loopwright_bridge.link import NoReadBack, NotYet
from loopwright_bridge.tcp_stream import CONNECT_TIMEOUT

OPENING = 2 * CONNECT_TIMEOUT + 1  # a connection gives up sooner by itself, unless a name server keeps it waiting
SILENCE = 1.0  # a connection is dead when the broker has owed an answer for this much longer than the timeout


class MqttLink:
    def __init__(self, broker: Broker, timeout: float, usage: Usage) -> None:
        self._broker, self._timeout = broker, timeout
        self._wills = self._wanted_wills = _wills(usage)
        self._changed = threading.Condition()
        self._listener: Connection | None = None
        self._writers: dict[str, Connection] = {}
        self.heard: dict[Source, Heard] = {}  # it outlasts a connection, since a sensor may speak only now and then
        self._subscribed: dict[str, set[Source]] = {}

    def follow(self, usage: Usage) -> None:
        self._wanted_wills = _wills(usage)

    def open(self) -> None:
        with self._changed:
            listener = self._listener = self._connect(secrets.token_hex())
            self._wait(lambda: listener.idle, monotonic() + OPENING, "accept the connection")

    def read(self, points: Sequence[Point]) -> list[float | LinkError]:
        wanted = cast(Sequence[TopicPoint], points)
        with self._changed:
            listener = self._subscribe(wanted, deadline := monotonic() + self._timeout)
            self._wait(lambda: listener.idle, deadline, "answer")
            listener.send_marker()  # so a stalled connection is given up, and its old messages are not taken for new
            return [self._reading(point) if isinstance(point, Reading) else self._state(point) for point in wanted]

    def write(self, points: Sequence[Point], values: Sequence[float]) -> None:
        commands, deadline = (
            dict(zip(cast(Sequence[Command], points), values, strict=True)),
            monotonic() + self._timeout,
        )
        with self._changed:
            self._subscribe(commands, deadline)
            writers = [self._writer(command.identity) for command in commands]

            def idle() -> bool:
                return all(writer.idle for writer in writers)

            # Nothing is sent behind a message that is still on its way, so outputs never pile up in a frozen broker.
            self._wait(idle, deadline, "answer")
            sent = monotonic()
            for writer, (command, raw) in zip(writers, commands.items(), strict=True):
                if command.source and command.changes_only and self._doubt(command, raw, sent):
                    self.heard[command.source].outdated = True
                writer.publish(command.channel, command.payload(raw))
            self._wait(idle, deadline, "acknowledge the output")

            def unconfirmed() -> dict[Point, str]:
                return {point: doubt for point, raw in commands.items() if (doubt := self._doubt(point, raw, sent))}

            if not self._changed.wait_for(lambda: not unconfirmed(), deadline - monotonic()):
                raise WriteRefused(unconfirmed())

    def close(self) -> None:
        """If the link has failed, the wills are left to make the outputs safe: it may not come back."""
        with self._changed:
            farewell = not self._fault()
            for connection in self._connections():
                connection.close(farewell)
            self._listener, self._writers, self._subscribed = None, {}, {}

    def _connections(self) -> list[Connection]:
        return [self._listener, *self._writers.values()] if self._listener else []

    def _fault(self) -> str:
        faults = (connection.fault for connection in self._connections())
        return next(filter(None, faults), "" if self._listener else f"{self._broker} is not connected")

    def _wait(self, done: Callable[[], bool], deadline: float, what: str) -> None:
        in_time = self._changed.wait_for(lambda: self._fault() or done(), deadline - monotonic())
        for connection in () if in_time else self._connections():
            connection.give_up_after(self._timeout + SILENCE)
        if fault := self._fault():
            raise LinkDown(fault)
        if not in_time:
            raise LinkError(f"{self._broker} did not {what} in time")

    def _connect(self, identity: str, will: tuple[str, str] | None = None) -> Connection:
        client_id = "loopwright" + hashlib.sha256(identity.encode()).hexdigest()[:13]  # every broker takes 23 letters
        return Connection(self._broker, client_id, self._changed, self._hear, will)

    def _writer(self, identity: str) -> Connection:
        if identity not in self._writers:
            self._writers[identity] = self._connect(identity, self._wills.get(identity))
        return self._writers[identity]

    def _renew_wills(self, deadline: float) -> None:
        """A will is given when connecting, so only the outputs that need another get a new connection."""
        old, new = self._wills.items(), (wanted := self._wanted_wills).items()
        leaving = {identity: self._writers[identity] for identity, _ in old - new if identity in self._writers}
        self._wait(lambda: all(writer.idle for writer in leaving.values()), deadline, "answer")
        for identity in leaving:
            self._writers.pop(identity).close(farewell=True)
        self._wills = wanted
        for identity, _ in new - old:
            self._writer(identity)

    def _subscribe(self, points: Iterable[TopicPoint], deadline: float) -> Connection:
        """Returns the listener, once the retained messages are in."""
        if (fault := self._fault()) or not (listener := self._listener):
            raise LinkDown(fault)
        if self._wills is not self._wanted_wills:
            self._renew_wills(deadline)
        topics = []
        for point in points:
            if (source := point.source) and source not in self._subscribed.setdefault(source.topic, set()):
                self._subscribed[source.topic].add(source)
                topics.append(source.topic)
                if isinstance(point, Command) or source not in self.heard:  # a state may have changed unheard
                    self.heard[source] = Heard(monotonic())
        if topics:
            listener.subscribe(list(dict.fromkeys(topics)))
            self._wait(lambda: listener.idle, deadline, "answer")
        return listener

    def _hear(self, message: MQTTMessage) -> None:
        payload = bytes(message.payload)
        for source in self._subscribed.get(message.topic, ()):
            heard, value = self.heard[source], source.value(payload)
            if value is None:
                heard.other = payload
            elif not message.retain:
                heard.value, heard.at, heard.outdated = value, monotonic(), False
            elif heard.value is None:
                heard.value = value

    def _reading(self, point: Reading) -> float | LinkError:
        assert point.source
        heard, now = self.heard[point.source], monotonic()
        if heard.value is not None and now - heard.at <= point.max_age:
            return heard.value
        if heard.at > -math.inf:
            return LinkError(f"the latest value of {point} is older than its max_age of {point.max_age:g} s")
        silence = self._silence(point.source)
        if now - heard.since <= point.max_age:
            return NotYet(silence)
        return LinkError(f"{silence}. If the device reports less often than every {point.max_age:g} s, raise max_age")

    def _state(self, point: TopicPoint) -> float | LinkError:
        if not point.source:
            return NoReadBack("it has no state_topic")
        value = self.heard[point.source].value
        return NoReadBack(self._silence(point.source)) if value is None else value

    def _doubt(self, command: Command, raw: float, sent: float) -> str:
        """Why the state does not confirm a value that was published at that time, if it does not."""
        if not command.source:
            return ""
        heard = self.heard[command.source]
        if heard.value is None or heard.outdated or (heard.at < sent and not command.changes_only):
            return f"the device did not answer on {command.source} within {self._timeout:g} s"
        if isinstance(heard.value, LinkError):
            return str(heard.value)
        agrees = abs(heard.value - raw) <= command.tolerance + 1e-6  # a payload has six decimals
        return "" if agrees else f"the device reports {heard.value:g} on {command.source}, not {raw:g}"

    def _silence(self, source: Source) -> str:
        heard = self.heard[source]
        if self._listener and source.topic in self._listener.forbidden:
            return f"{self._broker} refuses a subscription to {source.topic}"
        if heard.value is not None:
            return f"{source} has given only a retained value, which may be of any age"
        if heard.other:
            return f"{source.topic} gives {quoted(heard.other)}, which has no field {source.field}"
        return f"nothing has been published on {source.topic}"


def _wills(usage: Usage) -> dict[str, tuple[str, str] | None]:
    """The topic and payload for each point that is written, by its identity. A loop's flags have none."""
    commands = ((point, usage.safe.get(point)) for point in usage.points if isinstance(point, Command))
    return {point.identity: None if raw is None else (point.channel, point.payload(raw)) for point, raw in commands}
