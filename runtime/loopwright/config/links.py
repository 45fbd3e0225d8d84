"""The `links` tables."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from loopwright.config.base import Fault, Section, folder
from loopwright.config.plant import PlantConfig
from loopwright.config.points import HeartbeatConfig, Place
from loopwright.errors import InputError
from loopwright.plugins import load_object, pinned
from loopwright_bridge import Point, codec

LinkType = Literal["modbus-tcp", "modbus-rtu", "modbus-rtu-tcp", "modbus-ascii", "serial", "tclab", "sim", "custom"]

_REQUIRED = object()
_MODBUS = {"device_id": 1, "write_function": None, "pause": 0.0, "connect_delay": 0.0, "max_gap": None}
_SERIAL_LINE = {"baudrate": 9600, "bytesize": 8, "parity": "N", "stopbits": 1, "rts": None, "local_echo": False}
# The keys of each type, with their defaults
_KEYS: dict[LinkType, dict[str, Any]] = {
    "modbus-tcp": {"host": _REQUIRED, "port": 502, **_MODBUS},
    "modbus-rtu": {"port": _REQUIRED, **_SERIAL_LINE, **_MODBUS},
    "modbus-ascii": {"port": _REQUIRED, **_SERIAL_LINE, **_MODBUS},
    "modbus-rtu-tcp": {"host": _REQUIRED, "port": _REQUIRED, "local_echo": False, **_MODBUS},
    "serial": {"port": _REQUIRED, "baudrate": 115200, "watchdog": None},
    "tclab": {"port": _REQUIRED, "baudrate": 115200},
    "sim": {"plant": _REQUIRED},
    "custom": {"factory": _REQUIRED, "options": {}},
}
_CHANNELS = {
    "serial": "loopwright_bridge.serial_link",
    "tclab": "loopwright_bridge.tclab",
    "sim": "loopwright_sim.link",
}
WIRE_KEYS = ("type", *_SERIAL_LINE)  # on which the devices of one line must agree
MULTIDROP = ("modbus-rtu", "modbus-rtu-tcp", "modbus-ascii")  # the types whose devices can share a serial line


class LinkConfig(Section):
    type: LinkType
    timeout: Annotated[float, Field(gt=0, le=60)] | None = None
    heartbeat: HeartbeatConfig | None = None
    host: Annotated[str, Field(min_length=1)] | None = None
    port: Any = None
    device_id: Annotated[int, Field(ge=0, le=255)] | None = None
    write_function: Literal[6, 16, 23] | None = None
    pause: Annotated[float, Field(ge=0, le=60)] | None = None
    connect_delay: Annotated[float, Field(ge=0, le=60)] | None = None
    max_gap: Annotated[int, Field(ge=0, le=125)] | None = None
    baudrate: Annotated[int, Field(ge=50, le=12_000_000)] | None = None
    bytesize: Literal[7, 8] | None = None
    parity: Literal["N", "E", "O"] | None = None
    stopbits: Literal[1, 2] | None = None
    rts: Literal["send", "receive"] | None = None
    local_echo: bool | None = None
    watchdog: Annotated[float, Field(gt=0, le=86_400)] | None = None
    plant: PlantConfig | None = None
    factory: str | None = None
    options: dict[str, Any] | None = None

    _folder: Path = PrivateAttr(Path())
    _factory: str = PrivateAttr("")

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        if info.context:
            self._folder = folder(info)
        keys = _KEYS[self.type]
        for key in sorted(self.model_fields_set - {"type", "timeout", "heartbeat", *keys}):
            raise Fault(f"a {self.type} link has no such key; it takes {', '.join(keys)}, timeout, heartbeat", key)
        for key, value in self.settings.items():
            if value is _REQUIRED:
                raise Fault(f"a {self.type} link needs this key", key)
        self._check_port()
        if self.bytesize == 7 and self.type == "modbus-rtu":
            raise Fault('an RTU frame needs 8 data bits; a device with 7 speaks type = "modbus-ascii"', "bytesize")
        if self.rts and "://" in self.port:
            raise Fault("cannot be switched in time over a network; set the server's port to RS-485 instead", "rts")
        if self.type in MULTIDROP and self.device_id == 0:
            raise Fault("0 is the broadcast address, which no device answers; use 1 to 247", "device_id")
        if self.heartbeat and self.heartbeat.link is not None:
            raise Fault("a heartbeat is on the link that it belongs to; leave this out", "heartbeat", "link")
        if self.factory:
            try:
                load_object(self.factory, self._folder)
            except InputError as error:
                raise Fault(str(error), "factory") from None
            self._factory = pinned(self.factory, self._folder)
        return self

    @property
    def settings(self) -> dict[str, Any]:
        """This type's keys, with the defaults filled in."""
        given = {key: value for key in _KEYS[self.type] if (value := getattr(self, key)) is not None}
        return _KEYS[self.type] | given | ({"folder": self._folder, "pinned": self._factory} if self.factory else {})

    @property
    def time_limit(self) -> float:
        """For one transaction. The TCLab averages its readings before it answers."""
        return self.timeout or (0.5 if self.type == "tclab" else 0.25)

    def line(self, name: str) -> str:
        """Links with the same line are on one wire."""
        if self.type == "modbus-rtu-tcp":
            return f"{self.host}:{self.port}"
        if not isinstance(self.port, str):
            return name
        return self.port.partition("?")[0] if "://" in self.port else os.path.realpath(self.port)

    def point(self, place: Place, writable: bool, default_channel: str | None) -> tuple[Point, tuple[float, float]]:
        """The point, and the raw values that it can hold."""
        if self.type.startswith("modbus"):
            point = place.modbus_point()
            if writable and point.table in ("input", "discrete"):
                key = "table" if place.reference is None else "reference"
                raise Fault(f"the {point.table} table is read-only; write to holding or coil", key)
            return point, codec.raw_range(point.type)
        point = place.channel_point(self.type, default_channel if self.type == "sim" else None)
        if self.type == "custom":
            return point, codec.raw_range(point.type)
        channel_range: Callable[[str, bool], tuple[float, float]] = import_module(_CHANNELS[self.type]).channel_range
        try:
            raw_range = channel_range(point.channel, writable)
        except ValueError as error:
            raise Fault(str(error), "channel") from None
        plant = self.plant
        for _ in range(point.channel.count("downstream.")):
            if not (plant := plant and plant.downstream):
                raise Fault(f'the link has no downstream plant for "{point.channel}" to reach', "channel")
        return point, raw_range

    def _check_port(self) -> None:
        if self.port is None:
            return
        if self.host is None:
            if not (isinstance(self.port, str) and self.port and self.port.isprintable()):
                raise Fault(f'expected a serial port, like "/dev/ttyUSB0" or "COM3", not {self.port!r:.60}', "port")
        elif type(self.port) is not int or not 1 <= self.port <= 65535:
            raise Fault(f"expected a TCP port from 1 to 65535, not {self.port!r:.60}", "port")
