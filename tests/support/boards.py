"""Helpers for tests of the links to microcontrollers."""

import time
from contextlib import contextmanager


class Clock:
    """Time that moves only when a test moves it."""

    def __init__(self):
        self.now = 0.0

    def __call__(self):
        return self.now


@contextmanager
def no_reply_needed(link, timeout=0.03):
    """Shorten a link's time-out where the test expects it to run out. Elsewhere it is long, for a busy machine."""
    usual, link._timeout = link._timeout, timeout
    try:
        yield
    finally:
        link._timeout = usual


def wait_until(condition, seconds=20):
    give_up = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up, "the condition never held"
        time.sleep(0.002)
