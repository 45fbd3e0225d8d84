"""Letting a user's link print while the terminal is paused, full or gone."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from queue import Full, Queue

CHUNK = 4096
MOST_CHUNKS = 256  # wait for the terminal; what is printed after that is dropped
LAST_WORDS = 0.5  # seconds for which the end of the block waits for the terminal


@contextmanager
def unblocked_printing() -> Iterator[None]:
    """Within the block, whatever any thread prints goes to standard error if that takes it, and never has to wait."""
    source, sink = os.pipe()
    chunks: Queue[bytes] = Queue(MOST_CHUNKS)
    threading.Thread(target=_collect, args=(source, chunks), daemon=True).start()
    shower = threading.Thread(target=_show, args=(chunks, os.dup(2)), daemon=True)
    shower.start()
    with ExitStack() as stack:
        stack.callback(shower.join, LAST_WORDS)
        # New objects too, since a thread that is stuck in a print() holds the lock of the old one.
        text = stack.enter_context(os.fdopen(sink, "w", 1, sys.getfilesystemencoding(), "backslashreplace"))
        for descriptor, redirect in ((1, redirect_stdout), (2, redirect_stderr)):
            saved = os.dup(descriptor)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, descriptor)
            os.dup2(sink, descriptor)
            stack.enter_context(redirect(text))
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable()  # a handler may hold on to one of the old objects
        yield


def _collect(source: int, chunks: Queue[bytes]) -> None:
    while chunk := os.read(source, CHUNK):
        with suppress(Full):
            chunks.put_nowait(chunk)
    os.close(source)
    chunks.put(b"")


def _show(chunks: Queue[bytes], terminal: int) -> None:
    while chunk := chunks.get():
        with suppress(OSError):
            os.write(terminal, chunk)
    os.close(terminal)
