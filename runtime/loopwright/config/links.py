"""What the `links` tables have in common. Each kind of link adds its own keys and checks, in `loopwright.links`."""

import builtins
import os
import pkgutil
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, model_validator

from loopwright.config.base import Fault, Section, Time, folder, suggestion
from loopwright.config.document import as_fault
from loopwright.config.points import HeartbeatConfig, Label, Place
from loopwright.engine.spec import LinkSpec, LoopSpec, Signal
from loopwright_bridge import Point, codec

Range = tuple[float, float]
Keys = TypeVar("Keys", bound=Section)


def _tcp_port(port: Any) -> Any:
    if type(port) is not int or not 1 <= port <= 65535:
        raise ValueError(f"expected a TCP port from 1 to 65535, not {port!r:.60}")
    return port


def _serial_port(port: Any) -> Any:
    if not (isinstance(port, str) and port and port.isprintable()):
        raise ValueError(f'expected a serial port, like "/dev/ttyUSB0" or "COM3", not {port!r:.60}')
    return port


def _beside_the_file(name: Any, info: ValidationInfo) -> Path:
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) < 1000):
        raise ValueError("expected the name of a file, in quotes")
    return folder(info) / name


File = Annotated[Path, BeforeValidator(_beside_the_file)]
Host = Annotated[str, Field(min_length=1)]
TcpPort = Annotated[int, BeforeValidator(_tcp_port)]
SerialPort = Annotated[str, BeforeValidator(_serial_port)]
Baudrate = Annotated[int, Field(ge=50, le=12_000_000)]
Timeout = Annotated[Time, Field(gt=0, le=60)]


class LinkConfig(Section):
    """A kind has to say how its points are named, in `locate`. The other methods have defaults. All raise `Fault`."""

    type: str
    timeout: Timeout = 0.25  # for one transaction
    heartbeat: HeartbeatConfig | None = None

    IS_PLANT: ClassVar[bool] = False  # and so cannot be the controller in a scenario

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [key for key in cls.model_fields if key != "type"]
            for key in sorted(data.keys() - cls.model_fields.keys()):
                raise Fault(f"{_a_link(data['type'])} has no such key ({suggestion(key, known)})", key)
            for key, field in cls.model_fields.items():
                if field.is_required() and key not in data:
                    raise Fault(f"{_a_link(data['type'])} needs this key: {field.description or ''}".rstrip(": "), key)
        return data

    @model_validator(mode="after")
    def _check_heartbeat(self) -> Self:
        if self.heartbeat and self.heartbeat.link is not None:
            raise Fault("a heartbeat is on the link that it belongs to; leave this out", "heartbeat", "link")
        return self

    def locate(self, place: Place, writable: bool, role: str) -> tuple[Point, Range]:
        """The point, and the raw values that it can hold. `role` is the name of its table in a loop, if any."""
        raise NotImplementedError

    def signal(self, name: str, place: Place, writable: bool, role: str = "") -> tuple[Signal, Range]:
        point, raw_range = self.locate(place, writable, role)
        return place.signal(name, point), raw_range

    def spec(self, name: str, loops: Sequence[LoopSpec]) -> LinkSpec:
        """`loops` are those that use the link."""
        settings = {key: value for key, value in self if key not in LinkConfig.model_fields}
        return LinkSpec(name, self.type, self.line(name), self.timeout, settings)

    def line(self, name: str) -> str:
        """Links with the same line are on one wire."""
        return name

    def share_line(self, first: "LinkConfig", first_name: str) -> None:
        """Check it against the first link on its line."""
        raise Fault(f"links.{first_name} already uses this port", "port")

    def cells(self, name: str, point: Point) -> list[Hashable]:
        """What the point takes up, the same under any name of the device. No two outputs may share a cell."""
        return [(self.line(name), point.channel)]

    def check_written(self, name: str, point: Point) -> None:
        """For a point that a loop or a heartbeat writes."""

    def switched_on(self, raw_range: Range, limits: Range) -> float:
        """The raw value of an on/off output that is on."""
        return 1

    def point_keys(self, place: Place, table: builtins.type[Keys]) -> Keys:
        """The keys that say where a point is, checked against the `table` that this kind has for them."""
        given, known = place.model_extra or {}, list(table.model_fields)
        for key in given:
            if key not in known:
                hint = suggestion(key, [*known, *place.__class__.model_fields])
                raise Fault(f"unknown key for a point on {_a_link(self.type)} ({hint})", key)
        try:
            return table.model_validate(given)
        except ValidationError as failure:
            raise as_fault(failure) from None


class _ChannelKeys(Section):
    channel: Label = ""


class ChannelLinkConfig(LinkConfig):
    """A link whose points are named by `channel` alone."""

    def locate(self, place: Place, writable: bool, role: str) -> tuple[Point, Range]:
        if not (channel := self.point_keys(place, _ChannelKeys).channel or self.default_channel(role)):
            raise Fault(f"a point on {_a_link(self.type)} needs a channel", "channel")
        try:
            return Point(type="float64", channel=channel), self.channel_range(channel, writable)
        except ValueError as error:
            raise Fault(str(error), "channel") from None

    def default_channel(self, role: str) -> str:
        return ""

    def channel_range(self, channel: str, writable: bool) -> Range:
        """Raises `ValueError` if there is no such channel that can be used so."""
        return codec.raw_range("float64")


class BoardConfig(ChannelLinkConfig):
    """A link to the one device on a serial port."""

    port: SerialPort
    baudrate: Baudrate = 115200

    def spec(self, name: str, loops: Sequence[LoopSpec]) -> LinkSpec:
        return replace(super().spec(name, loops), multiplexed=is_socket(self.port))

    def line(self, name: str) -> str:
        return serial_line(self.port)


def serial_line(port: str) -> str:
    return port.partition("?")[0] if "://" in port else os.path.realpath(port)


def is_socket(port: str) -> bool:
    return port.startswith("socket://")


def _a_link(kind: str) -> str:
    return f"{'an' if kind.startswith(('a', 'e', 'i', 'o', 'mq')) else 'a'} {kind} link"


@cache
def link_types() -> dict[str, type[LinkConfig]]:
    folders = pkgutil.iter_modules(import_module("loopwright.links").__path__)
    kinds = (import_module(f"loopwright.links.{folder.name}.config") for folder in folders if folder.ispkg)
    return {name: table for kind in kinds for name, table in kind.TYPES.items()}


def _of_its_type(data: Any, info: ValidationInfo) -> Any:
    if not isinstance(data, dict):
        return data
    kind, types = data.get("type"), link_types()
    if kind is None:
        raise Fault(f"this key is required ({suggestion('', list(types))})", "type")
    if not isinstance(kind, str) or kind not in types:
        raise Fault(f"there is no link of the type {kind!r:.60} ({suggestion(str(kind)[:60], list(types))})", "type")
    return types[kind].model_validate(data, context=info.context)


AnyLink = Annotated[LinkConfig, BeforeValidator(_of_its_type)]
