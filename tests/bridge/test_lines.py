from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st

from loopwright_bridge.lines import MAX_CHANNELS, MAX_LINE, REPLY, REQUEST, LineReader, _crc, encode

values = st.lists(st.integers(-999_999_999, 999_999_999), min_size=1, max_size=MAX_CHANNELS)
replies = st.tuples(st.integers(0, 99_999).map(str), values.map(lambda vs: "OK" + "".join(f" V0={v}" for v in vs)))
cut_short = st.builds(lambda reply, keep: encode(REPLY, *reply)[:-3][:keep], replies, st.integers(0, MAX_LINE))
noise = st.one_of(
    st.binary(max_size=200),
    st.text("<>*0123456789AF OK=\r\n", max_size=40).map(str.encode),
    st.sampled_from([b"Loopwright, protocol 1\r\n", b"<1 OK A0=" + b"9" * 5000, b"\r\n<1 OK A0=5*xxxx\r\n"]),
    cut_short.map(lambda part: part + b"\x00"),
    cut_short.map(lambda part: part + b"\r\n"),
    replies.map(lambda reply: encode(REQUEST, *reply)),
)


def test_crc_is_ccitt_false():
    assert _crc(b"123456789") == b"29B1"


@given(st.lists(st.tuples(noise, replies), max_size=6), st.integers(1, 300))
def test_every_sound_line_and_nothing_else_is_found_in_noise_however_it_is_split(parts, size):
    data = b"".join(junk + encode(REPLY, *reply) for junk, reply in parts)
    reader = LineReader(REPLY)
    found = [line for at in range(0, len(data), size) for line in reader.feed(data[at : at + size])]
    assert found == [reply for _, reply in parts]


@given(replies, st.integers(0, MAX_LINE), st.integers(0, 2), st.binary(max_size=2))
def test_damaged_line_is_dropped_or_read_rightly(reply, at, removed, inserted):
    line = encode(REPLY, *reply)
    at %= len(line)
    assert LineReader(REPLY).feed(line[:at] + inserted + line[at + removed :]) in ([], [reply])


def test_no_one_or_two_flipped_bits_give_a_wrong_value():
    line = encode(REPLY, "17", "OK A0=512")
    for first, second in combinations(range(-1, 8 * len(line)), 2):
        flipped = int.from_bytes(line) ^ (1 << first if first >= 0 else 0) ^ 1 << second
        assert LineReader(REPLY).feed(flipped.to_bytes(len(line))) in ([], [("17", "OK A0=512")])


@given(st.lists(noise, max_size=20))
def test_reader_never_holds_more_than_a_line(chunks):
    reader = LineReader(REPLY)
    for chunk in chunks:
        reader.feed(chunk)
        assert len(reader._partial) <= MAX_LINE


def test_longest_line_fits():
    body = "SAFE" + " V10=-999999999" * MAX_CHANNELS
    assert LineReader(REQUEST).feed(encode(REQUEST, "99999", body)) == [("99999", body)]
