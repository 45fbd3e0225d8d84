"""The keys of an `mqtt` link and of its points. docs/mqtt.md describes them."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from loopwright.config.base import Duration, Fault, Section, Time
from loopwright.config.links import File, Host, Range, TcpPort, Timeout
from loopwright.config.points import OutputConfig, Place
from loopwright.engine.spec import LinkSpec, LoopSpec, Signal
from loopwright.engine.usage import safe_values
from loopwright.links.login import LoginConfig
from loopwright.links.mqtt.points import PLACEHOLDER, Command, Reading, Source
from loopwright_bridge import Point, codec
from loopwright_bridge.point import DataType

PORT, TLS_PORT = 1883, 8883
ROUNDING = 0.005  # of the output's span: a device may report its state in whole percent


def _printable(text: str) -> str:
    if not (text.isprintable() and 0 < len(text) <= 500):
        raise ValueError("must be 1 to 500 printable characters")
    return text


def _topic(topic: str) -> str:
    if {"+", "#"} & set(topic):
        raise ValueError("a point is one topic, so it cannot have the wildcards + and #")
    return topic


Text = Annotated[str, AfterValidator(_printable)]
Topic = Annotated[Text, AfterValidator(_topic)]


class _TopicKeys(Section):
    topic: Topic
    on: Text | None = None
    off: Text | None = None

    @model_validator(mode="after")
    def _check_words(self) -> Self:
        if bool(self.on) != bool(self.off):
            raise Fault("on and off go together", "off" if self.on else "on")
        if self.on and self.off and self.on.lower() == self.off.lower():
            raise Fault("must differ from on", "off")
        return self

    @property
    def words(self) -> tuple[str, ...]:
        return (self.off, self.on) if self.off and self.on else ()


class _ReadingKeys(_TopicKeys):
    field: Text = ""
    max_age: Duration = 10.0


class _CommandKeys(_TopicKeys):
    template: Text = PLACEHOLDER
    whole: bool = False
    state_topic: Topic = ""
    state_field: Text = ""
    state_changes_only: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if PLACEHOLDER not in self.template:
            raise Fault(f"""must have {PLACEHOLDER} where the value goes, as in '{{"level": {{value}}}}'""", "template")
        if not self.state_topic and (extra := self.model_fields_set & {"state_field", "state_changes_only"}):
            raise Fault("applies only with a state_topic", min(extra))
        if self.state_topic == self.topic:
            raise Fault("must differ from topic, or our own message would pass for the device's answer", "state_topic")
        return self


class MqttConfig(LoginConfig):
    host: Host
    port: TcpPort | None = None
    timeout: Timeout = 1.0  # a write waits for a device's answer over the air
    keepalive: Annotated[Time, Field(ge=2, le=3600)] = 5.0
    tls: bool = False
    ca_certificate: File | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.tls and (extra := self.model_fields_set & {"ca_certificate", "certificate"}):
            raise Fault("applies only with tls = true", min(extra))
        if {"/", "@"} & set(self.host):
            raise Fault("expected a name or an address alone, not a URL", "host")
        return self

    def locate(self, place: Place, writable: bool, role: str) -> tuple[Point, Range]:
        if not writable:
            read = self.point_keys(place, _ReadingKeys)
            source = Source(read.topic, read.field, read.words)
            point: Point = Reading(type="float64", channel=read.topic, source=source, max_age=read.max_age)
            return point, codec.raw_range(point.type)
        keys = self.point_keys(place, _CommandKeys)
        coding: DataType = "bool" if keys.words else "int32" if keys.whole else "float64"
        point = Command(
            type=coding,
            channel=keys.topic,
            source=Source(keys.state_topic, keys.state_field, keys.words) if keys.state_topic else None,
            template=keys.template,
            words=keys.words,
            changes_only=keys.state_changes_only,
        )
        return point, codec.raw_range(coding)

    def signal(self, name: str, place: Place, writable: bool, role: str = "") -> tuple[Signal, Range]:
        signal, raw_range = super().signal(name, place, writable, role)
        if isinstance(point := signal.point, Command):
            if isinstance(place, OutputConfig) and not place.period:
                span = abs(signal.raw(place.limits[1]) - signal.raw(place.limits[0]))
                point = replace(point, tolerance=ROUNDING * span)
            signal = replace(signal, point=point, confirms=bool(point.source))
        return signal, raw_range

    def spec(self, name: str, loops: Sequence[LoopSpec]) -> LinkSpec:
        spec = super().spec(name, loops)
        spec.settings["port"] = self._port
        outputs = [point for point in safe_values(name, loops) if isinstance(point, Command) and not point.source]
        warning = "has no state_topic, so nothing shows that the device gets its output, or its safe value"
        return replace(spec, heavy=True, warnings=tuple(f"{point} {warning}" for point in outputs))

    def cells(self, name: str, point: Point) -> list[Hashable]:
        """Two outputs may share a topic if their templates tell them apart, as for the relays of one device."""
        return [(self.host, self._port, point.channel, getattr(point, "template", PLACEHOLDER))]

    @property
    def _port(self) -> int:
        return self.port or (TLS_PORT if self.tls else PORT)


TYPES = {"mqtt": MqttConfig}
