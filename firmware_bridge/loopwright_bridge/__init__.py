"""Links to devices. The names exported here are what a link of your own needs."""

from loopwright_bridge.link import Link, LinkDown, LinkError, WriteRefused
from loopwright_bridge.point import Point

__all__ = ["Link", "LinkDown", "LinkError", "Point", "WriteRefused"]
