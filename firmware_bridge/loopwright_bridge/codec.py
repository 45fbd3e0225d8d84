"""Numbers as Modbus registers hold them.

An order names the bytes of a value as they come on the wire, with A the most significant. CDAB reverses the 16-bit
words, BADC swaps the two bytes within each, and DCBA does both; so for values of one word or of four.
"""

import math
import struct
import sys
from array import array
from collections.abc import Callable
from functools import cache

from loopwright_bridge.point import DataType, Order

Encoder = Callable[[float], bytes]
Decoder = Callable[[bytes, int], float]

_FLOAT32_MAX = (2 - 2.0**-23) * 2.0**127
_TYPES: dict[DataType, tuple[str, float, float]] = {
    "bool": ("H", 0, 1),
    "int16": ("h", -(2**15), 2**15 - 1),
    "uint16": ("H", 0, 2**16 - 1),
    "int32": ("i", -(2**31), 2**31 - 1),
    "uint32": ("I", 0, 2**32 - 1),
    "float32": ("f", -_FLOAT32_MAX, _FLOAT32_MAX),
    "float64": ("d", -sys.float_info.max, sys.float_info.max),
}
# struct's byte order, and whether the bytes of each word are swapped on top of it
_ORDERS: dict[Order, tuple[str, bool]] = {
    "ABCD": (">", False),
    "BADC": (">", True),
    "CDAB": ("<", True),
    "DCBA": ("<", False),
}


@cache
def width(type: DataType) -> int:
    """How many registers a value takes."""
    return struct.calcsize(">" + _TYPES[type][0]) // 2


def raw_range(type: DataType) -> tuple[float, float]:
    """The lowest and the highest value that fit."""
    return _TYPES[type][1:]


def encode(value: float, type: DataType, order: Order = "ABCD") -> bytes:
    """The bytes on the wire. An integer type takes the nearest integer; `ValueError` if the value does not fit."""
    return encoder(type, order)(value)


def decode(data: bytes, type: DataType, order: Order = "ABCD") -> float:
    """The value at the start of `data`. As a bool, any register but 0 is 1."""
    return decoder(type, order)(data, 0)


@cache
def encoder(type: DataType, order: Order) -> Encoder:
    """`encode` for one type and order, with everything looked up beforehand."""
    code, low, high = _TYPES[type]
    endian, swapped = _ORDERS[order]
    pack, whole = struct.Struct(endian + code).pack, code not in "fd"

    def encode(value: float) -> bytes:
        raw = round(value) if whole and math.isfinite(value) else value
        if not low <= raw <= high:
            raise ValueError(f"{value:.10g} does not fit {type}, which holds {low:.10g} to {high:.10g}")
        return _swap(pack(raw)) if swapped else pack(raw)

    return encode


@cache
def decoder(type: DataType, order: Order) -> Decoder:
    """A function of some bytes, and of the offset of the value in them."""
    endian, swapped = _ORDERS[order]
    unpack, size = struct.Struct(endian + _TYPES[type][0]).unpack_from, 2 * width(type)
    if type == "bool":
        return lambda data, at: float(unpack(data, at)[0] != 0)
    if swapped:
        return lambda data, at: float(unpack(_swap(data[at : at + size]))[0])
    return lambda data, at: float(unpack(data, at)[0])


def _swap(data: bytes) -> bytes:
    words = array("H", data)
    words.byteswap()
    return words.tobytes()
