"""The listening socket: the address that it takes, and a bound on its connections."""

import errno
import ipaddress
import os
import re
import socket
from contextlib import suppress
from typing import Any

from loopwright.errors import InputError, JobError

# A browser keeps up to six. The usual limit of 1024 descriptors must leave room for the history and the safe outputs.
MAX_CONNECTIONS = 256
BACKLOG = 64
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>[0-9A-Fa-f:.]+)\]|(?P<host>[\w.-]{0,253})):)?(?P<port>\d{1,5})", re.ASCII)


class Listener(socket.socket):
    """When it is full, a new connection ends the oldest, so that silent ones cannot lock an operator out."""

    def __init__(self, family: socket.AddressFamily) -> None:
        super().__init__(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        self._accepted: list[socket.socket] = []

    def accept(self) -> tuple[socket.socket, Any]:
        connection, address = super().accept()
        self._accepted = [*(each for each in self._accepted if each.fileno() >= 0), connection]
        if len(self._accepted) > MAX_CONNECTIONS:
            with suppress(OSError):
                self._accepted.pop(0).shutdown(socket.SHUT_RDWR)  # its owner sees the end, and closes it
        return connection, address


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT, [IPv6]:PORT, or a port alone, which is on loopback."""
    found = _ADDRESS.fullmatch(text)
    if not found or int(found["port"]) > 65535:
        raise InputError(f"--web: expected HOST:PORT with a port up to 65535, like 127.0.0.1:8080, not {text!r:.80}")
    return (found["v6"] or found["host"] or "127.0.0.1").lower(), int(found["port"])


def listen(host: str, port: int) -> Listener:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f'--web: "{host}" is neither an address nor a known name') from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    listener = None
    try:
        listener = Listener(family)
        if os.name == "posix":  # a restart need not wait for old connections; on Windows it would share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(BACKLOG)
    except OSError as error:
        if listener:
            listener.close()
        if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
            raise InputError(f"--web: {host} is not an address of this computer") from None
        raise JobError(f"--web: cannot listen on port {port} of {host}: {error.strerror}. Try another port") from None
    return listener


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """None for a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
