import math
import struct
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from loopwright_bridge.codec import decode, encode, raw_range, width
from loopwright_bridge.point import DataType, Order

TYPES, ORDERS = get_args(DataType), get_args(Order)
INTEGERS = [type for type in TYPES if "float" not in type]


@pytest.mark.parametrize(
    ("registers", "type", "order", "value"),
    [
        ("091E 0000", "int32", "CDAB", 2334),
        ("FFFF", "int16", "ABCD", -1),
        ("FFFF", "uint16", "ABCD", 65535),
        ("0102", "int16", "CDAB", 0x0102),
        ("0102", "int16", "BADC", 0x0201),
        ("0102", "int16", "DCBA", 0x0201),
        ("FFFE FFFF", "int32", "CDAB", -2),
        ("0A0B 0C0D", "uint32", "ABCD", 0x0A0B0C0D),
        ("0C0D 0A0B", "uint32", "CDAB", 0x0A0B0C0D),
        ("0B0A 0D0C", "uint32", "BADC", 0x0A0B0C0D),
        ("0D0C 0B0A", "uint32", "DCBA", 0x0A0B0C0D),
        ("47F1 2000", "float32", "ABCD", 123456),
        ("2000 47F1", "float32", "CDAB", 123456),
        ("4009 21FB 5444 2D18", "float64", "ABCD", math.pi),
        ("2D18 5444 21FB 4009", "float64", "CDAB", math.pi),
        ("0940 FB21 4454 182D", "float64", "BADC", math.pi),
        ("182D 4454 FB21 0940", "float64", "DCBA", math.pi),
        ("0001", "bool", "ABCD", 1),
    ],
)
def test_known_values(registers, type, order, value):
    data = bytes.fromhex(registers)
    assert (decode(data, type, order), encode(value, type, order), 2 * width(type)) == (value, data, len(data))


@given(st.sampled_from(TYPES), st.sampled_from(ORDERS), st.data())
def test_a_value_comes_back_as_the_nearest_that_fits(type, order, data):
    value = data.draw(st.floats(*raw_range(type)))
    nearest = {"float64": float, "float32": lambda x: struct.unpack("f", struct.pack("f", x))[0]}.get(type, round)
    assert decode(encode(value, type, order), type, order) == nearest(value)


@pytest.mark.parametrize("type", TYPES)
def test_a_value_that_does_not_fit_is_never_wrapped(type):
    low, high = raw_range(type)
    beyond = (low - 0.51, high + 0.51) if type in INTEGERS else (low * 1.001, high * 1.001)
    for value in (*beyond, math.nan, math.inf, -math.inf):
        with pytest.raises(ValueError, match=f"does not fit {type}"):
            encode(value, type)


@pytest.mark.parametrize("type", INTEGERS)
def test_rounding_error_at_the_end_of_the_range_still_fits(type):
    low, high = raw_range(type)
    assert [decode(encode(value, type), type) for value in (low - 0.001, high + 0.001)] == [low, high]


def test_any_register_but_zero_is_true():
    assert [decode(data, "bool") for data in (b"\0\0", b"\xff\0", b"\0\2")] == [0, 1, 1]


def test_a_float_that_is_not_a_number_is_passed_on_for_the_loop_to_judge():
    assert math.isnan(decode(bytes.fromhex("7FC0 0000"), "float32"))
