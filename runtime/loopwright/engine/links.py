"""Making the links that a specification names. Each kind's library is imported only when it is used."""

from typing import Any

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.errors import InputError
from loopwright_bridge import Link
from loopwright_bridge.stream import SerialStream, TcpStream

WATCHDOG = 2.0  # seconds of silence after which a serial board makes its outputs safe


def build_links(spec: Spec) -> dict[str, Link]:
    """New links, not yet open."""
    transports: dict[str, Any] = {}
    return {name: _build(link, spec, transports) for name, link in spec.links.items()}


def _build(link: LinkSpec, spec: Spec, transports: dict[str, Any]) -> Link:
    settings = link.settings
    match link.type:
        case "serial":
            from loopwright_bridge.serial_link import SerialLink

            return SerialLink(
                settings["port"], settings["baudrate"], link.timeout, watchdog(link, spec), settings["safe"]
            )
        case "tclab":
            from loopwright_bridge.tclab import TCLabLink

            return TCLabLink(settings["port"], settings["baudrate"], link.timeout)
        case "sim":
            from loopwright_sim.link import SimLink

            return SimLink(settings["plant"].build())
        case "custom":
            return _custom(link)
    from loopwright_bridge.modbus.link import ModbusLink

    if link.line not in transports:
        transports[link.line] = _transport(link)
    return ModbusLink(transports[link.line], settings["device_id"], link.timeout, settings["write_function"])


def watchdog(link: LinkSpec, spec: Spec) -> float:
    """A serial board's, for the loops that really run: a tune may leave out the one that keeps the link busiest."""
    quiet = min((loop.dt for loop in spec.loops.values() if link.name in loop.links), default=0.0)
    asked: float | None = link.settings["watchdog"]
    return max(asked, 2 * quiet) if asked else max(WATCHDOG, 3 * quiet)


def _transport(link: LinkSpec) -> Any:
    from loopwright_bridge.modbus.rtu import RtuTransport
    from loopwright_bridge.modbus.tcp import TcpTransport

    settings = link.settings
    if link.type == "modbus-tcp":
        return TcpTransport(settings["host"], settings["port"])
    if link.type == "modbus-rtu-tcp":
        return RtuTransport(TcpStream(settings["host"], settings["port"]), settings["local_echo"])
    stream = SerialStream(settings["port"], settings["baudrate"], settings["parity"], settings["stopbits"])
    return RtuTransport(stream, settings["local_echo"])


def _custom(link: LinkSpec) -> Link:
    from loopwright.plugins import load_object

    factory = link.settings["factory"]
    make = load_object(factory, link.settings["folder"])
    try:
        made: Link = make(**link.settings["options"])
    except Exception as error:
        raise InputError(f"links.{link.name}: {factory} failed: {type(error).__name__}: {error}") from error
    for method in ("open", "read", "write", "close"):
        if not callable(getattr(made, method, None)):
            raise InputError(f"links.{link.name}: {factory} gives an object without the method {method}()")
    return made
