"""Making the links that a specification names. Each kind's library is imported only when it is used."""

from collections import defaultdict

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.errors import InputError
from loopwright_bridge import Link

WATCHDOG = 2.0  # seconds of silence after which a serial board makes its outputs safe


def build_links(spec: Spec) -> dict[str, Link]:
    """New links, not yet open."""
    links: dict[str, Link] = {}
    for sharing in connections(spec):
        first = sharing[0]
        links |= _modbus(sharing) if first.type.startswith("modbus") else {first.name: _build(first, spec)}
    return {name: links[name] for name in spec.links}


def notices(link: Link) -> list[str]:
    """The list in which one of our own links leaves what its user should be told. Whoever tells it empties it."""
    ours = type(link).__module__.startswith("loopwright_bridge.")
    return getattr(link, "notices", []) if ours else []


def connections(spec: Spec) -> list[list[LinkSpec]]:
    """The links that share each port or connection: those of one line, or of Modbus TCP to one host and port."""
    groups: defaultdict[object, list[LinkSpec]] = defaultdict(list)
    for link in spec.links.values():
        address = (link.settings["host"].lower(), link.settings["port"]) if link.type == "modbus-tcp" else link.line
        groups[address].append(link)
    return list(groups.values())


def is_network(link: LinkSpec) -> bool:
    """Whether it is one of our links on a plain TCP connection, all of whose waits let other tasks run."""
    return "host" in link.settings or str(link.settings.get("port")).startswith("socket://")


def _build(link: LinkSpec, spec: Spec) -> Link:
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
    return _custom(link)


def watchdog(link: LinkSpec, spec: Spec) -> float:
    """A serial board's, for the loops that really run: a tune may leave out the one that keeps the link busiest."""
    quiet = min((loop.dt for loop in spec.loops.values() if link.name in loop.links), default=0.0)
    asked: float | None = link.settings["watchdog"]
    return max(asked, 2 * quiet) if asked else max(WATCHDOG, 3 * quiet)


def _modbus(sharing: list[LinkSpec]) -> dict[str, Link]:
    from loopwright_bridge.modbus.gateway import Gateway, GatewayTransport
    from loopwright_bridge.modbus.link import ModbusLink
    from loopwright_bridge.modbus.rtu import AsciiTransport, RtuTransport
    from loopwright_bridge.modbus.tcp import TcpTransport
    from loopwright_bridge.modbus.transport import Pacing, Transport
    from loopwright_bridge.serial_stream import PortSettings, serial_stream
    from loopwright_bridge.tcp_stream import TcpStream

    kind, wire, each = sharing[0].type, sharing[0].settings, [link.settings for link in sharing]
    pauses = dict(sorted((own["device_id"], own["pause"]) for own in each))  # of two for one device, the longer
    pacing = Pacing(pauses, max(own["connect_delay"] for own in each))
    transports: list[Transport]
    if kind == "modbus-tcp":
        gateway = Gateway(TcpTransport(wire["host"], wire["port"], pacing))
        transports = [GatewayTransport(gateway) for _ in sharing] if sharing[1:] else [gateway.connection]
    elif kind == "modbus-rtu-tcp":
        transports = [RtuTransport(TcpStream(wire["host"], wire["port"]), None, wire["local_echo"], pacing)] * len(each)
    else:
        port = PortSettings(wire["baudrate"], wire["bytesize"], wire["parity"], wire["stopbits"], wire["rts"])
        framing = AsciiTransport if kind == "modbus-ascii" else RtuTransport
        transports = [framing(serial_stream(wire["port"], port), port.baudrate, wire["local_echo"], pacing)] * len(each)
    return {
        link.name: ModbusLink(transport, own["device_id"], link.timeout, own["write_function"], own["max_gap"])
        for link, own, transport in zip(sharing, each, transports, strict=True)
    }


def _custom(link: LinkSpec) -> Link:
    from loopwright.plugins import load_object

    factory = link.settings["factory"]
    make = load_object(link.settings["pinned"], link.settings["folder"])
    try:
        made: Link = make(**link.settings["options"])
    except Exception as error:
        raise InputError(f"links.{link.name}: {factory} failed: {type(error).__name__}: {error}") from error
    for method in ("open", "read", "write", "close"):
        if not callable(getattr(made, method, None)):
            raise InputError(f"links.{link.name}: {factory} gives an object without the method {method}()")
    return made
