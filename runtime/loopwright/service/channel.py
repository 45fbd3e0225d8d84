"""The local channel to a running instance. Its address also marks the configuration as taken.

On Linux it is an abstract socket: it needs no disk, vanishes with its last holder, and both ends check who the other
is. On Windows it is a named pipe, to which only its creator and administrators may write.
"""

import hashlib
import json
import os
import socket
import struct
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Client, Listener
from pathlib import Path
from typing import Any, Self

from loopwright.errors import InputError, JobError

MAX_REQUEST = 65_536
REQUEST_WAIT = 2.0
REPLY_WAIT = 30.0  # saving gains rewrites the configuration, which takes seconds for hundreds of loops on a small board

Operations = Mapping[str, Callable[..., Any]]


class NotRunning(JobError):
    """No instance has this configuration."""


class Claim:
    """Holds a configuration against a second instance, for the length of a `with` block."""

    def __init__(self, config: Path) -> None:
        self._config, self._address, self._owner = config, _address(config), _me()
        self._serving: threading.Thread | None = None
        self._closing = False

    def __enter__(self) -> Self:
        if sys.platform not in ("linux", "win32") and not is_running(self._config):
            Path(self._address).unlink(missing_ok=True)
        try:
            self._listener: Any = Listener(self._address, backlog=16)
        except OSError:
            raise JobError(
                f"{self._config}: another instance is already running this configuration. `loopwright status` shows it"
            ) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        if self._serving:
            with suppress(OSError):
                Client(self._address).close()  # wakes the thread
            self._serving.join(REQUEST_WAIT)
        self._listener.close()

    @property
    def descriptors(self) -> tuple[int, ...]:
        """A child process that inherits these holds the claim too."""
        return () if sys.platform == "win32" else (self._listener._listener._socket.fileno(),)

    def serve(self, operations: Operations) -> None:
        self._serving = threading.Thread(target=self._accept, args=(operations,), name="channel", daemon=True)
        self._serving.start()

    def _accept(self, operations: Operations) -> None:
        while not self._closing:
            try:
                connection = self._listener.accept()
            except OSError:
                time.sleep(0.1)  # out of descriptors, perhaps
                continue
            if _peer(connection) in (0, self._owner):
                threading.Thread(target=_answer, args=(connection, operations), daemon=True).start()
            else:
                connection.close()


def call(config: Path, operation: str, **arguments: Any) -> Any:
    """Have the instance that runs `config` carry out an operation. Raises what it raised."""
    try:
        connection = Client(_address(config))
    except OSError:
        if not config.exists():
            raise InputError(f"{config}: there is no such file") from None
        raise NotRunning(
            f"{config}: no instance is running this configuration; start one with `loopwright run`"
        ) from None
    with connection:
        owner = _peer(connection)
        if _me() not in (0, owner):
            raise JobError(
                f"{config}: the running instance belongs to user {owner}; only that user and root can use it"
            )
        try:
            connection.send_bytes(json.dumps({"operation": operation, "arguments": arguments}).encode())
            if not connection.poll(REPLY_WAIT):
                raise JobError(f"{config}: the running instance did not answer within {REPLY_WAIT:g} s")
            reply = json.loads(connection.recv_bytes())
        except (OSError, EOFError):
            raise JobError(f"{config}: the instance stopped before it answered") from None
    if "error" in reply:
        raise (InputError if reply["bad_input"] else JobError)(reply["error"])
    return reply["result"]


def is_running(config: Path) -> bool:
    try:
        Client(_address(config)).close()
    except OSError:
        return False
    return True


def _answer(connection: Any, operations: Operations) -> None:
    with connection, suppress(OSError, EOFError):
        if not connection.poll(REQUEST_WAIT):
            return
        data = connection.recv_bytes(MAX_REQUEST)
        try:
            request = json.loads(data)
            reply = {"result": operations[request["operation"]](**request["arguments"])}
        except (InputError, JobError) as error:
            reply = {"error": str(error), "bad_input": isinstance(error, InputError)}
        except Exception as error:
            reply = {"error": f"the running instance could not do this: {error!r}", "bad_input": False}
        connection.send_bytes(json.dumps(reply).encode())


def _address(config: Path) -> str:
    name = "loopwright-" + hashlib.sha256(os.fsencode(os.path.normcase(os.path.realpath(config)))).hexdigest()[:24]
    if sys.platform == "linux":
        return f"\0{name}"
    return rf"\\.\pipe\{name}" if sys.platform == "win32" else str(Path(tempfile.gettempdir(), name))


def _me() -> int:
    return os.geteuid() if sys.platform == "linux" else 0


def _peer(connection: Any) -> int:
    """The user at the other end. Elsewhere than on Linux, the system has already checked."""
    if sys.platform != "linux":
        return 0
    with socket.fromfd(connection.fileno(), socket.AF_UNIX, socket.SOCK_STREAM) as peer:
        return int(struct.unpack("iII", peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])
