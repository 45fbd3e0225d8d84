import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st

from loopwright.config.document import MAX_BYTES, load, validate
from loopwright.config.schema import Config
from loopwright.config.starter import starter
from loopwright.engine.usage import Usage
from loopwright.errors import InputError
from loopwright.links.serial import watchdog
from support.bench import config, merged, oven, point

STARTER = starter("modbus-tcp")
NOT_MODBUS = {"table": None, "address": None, "type": None}
BOARD = {"links": {"plc": {"type": "serial", "host": None, "port": "/dev/ttyBOARD"}}}
ON_BOARD = {"pv": NOT_MODBUS | {"channel": "A0"}, "output": NOT_MODBUS | {"channel": "D5", "scale": 100 / 255}}


def loaded(tmp_path, loop=None, **top):
    path = tmp_path / "oven.toml"
    path.write_text(tomlkit.dumps(merged(config({"oven": oven(**loop or {})}), top)))
    return load(path, Config)


def refusal(tmp_path, loop=None, **top):
    with pytest.raises(InputError) as caught:
        loaded(tmp_path, loop, **top)
    return str(caught.value).removeprefix(f"{tmp_path}/")


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        ({"pv": {"adress": 1}}, 'pv.adress: unknown key for a point on a modbus-tcp link (did you mean "address"?)'),
        ({"gains": {"ti": 0}}, "gains.ti: must be above 0, not 0; to switch integral action off, leave ti out"),
        ({"gains": {"kp": "2"}}, "gains.kp: expected a number, not '2'"),
        ({"gains": {"kp": True}}, "gains.kp: expected a number"),
        ({"setpoint": float("nan")}, "setpoint: expected a finite number"),
        ({"setpoint": 300}, "setpoint: 300 is outside pv.limits, 5 to 250"),
        ({"sample_time": 0}, "sample_time: must be greater than or equal to 0.0001"),
        ({"sample_time": None}, "sample_time: this key is required"),
        ({"pv": {"link": "plk"}}, 'pv.link: there is no link "plk" (did you mean "plc"?)'),
        ({"pv": {"link": None}}, "pv.link: this key is required"),
        ({"pv": {"limits": [250, 5]}}, "pv.limits: expected [low, high]"),
        ({"pv": {"order": "big"}}, "pv.order: must be 'ABCD', 'CDAB', 'BADC' or 'DCBA'"),
        ({"pv": {"scale": 0}}, "pv.scale: must be a number other than 0"),
        ({"pv": {"raw": [0, 27648]}}, "pv.range: raw and range go together"),
        ({"pv": {"raw": [0, 1], "range": [0, 9], "scale": 2}}, "pv.scale: give either"),
        ({"pv": {"reference": 30001}}, "pv.reference: give either address or reference"),
        ({"pv": {"address": None, "reference": 40001}}, "pv.table: reference 40001 is in the holding table"),
        ({"pv": {"address": None, "reference": 40000}}, "pv.reference: 40000 is no Modbus reference"),
        ({"pv": {"address": 65535}}, "pv.address: a float32 at address 65535 runs past"),
        ({"pv": {"table": "coil"}}, "pv.type: the coil table holds bits"),
        ({"pv": {"table": None}}, "pv: this is where loops.oven.output is written. For an input register, add table"),
        ({"pv": {"unit": "\x1b[2J"}}, "pv.unit: must be at most 64 printable"),
        ({"output": {"safe": None}}, "output.safe: this key is required"),
        ({"output": {"safe": "off"}}, 'output.safe: expected a number or "hold"'),
        ({"output": {"safe": 101}}, "output.safe: 101 is outside the output's limits"),
        ({"output": {"table": "input"}}, "output.table: the input table is read-only"),
        ({"output": {"type": "int16", "scale": 0.001}}, "output.limits: 100 is 100000 raw, but int16 holds only"),
        ({"output": {"type": "uint16", "limits": [-1, 9]}}, "output.limits: -1 is -1 raw"),
        ({"output": {"type": "int16", "limits": [0, 0.9]}}, "output.limits: fewer than two whole numbers"),
        ({"output": {"table": "coil", "type": None}}, "output.period: an output that is a single bit needs"),
        ({"output": {"period": 10, "safe": "hold"}}, "output.safe: an on/off output is safe at 0 (off)"),
        ({"output": {"min_on": 1}}, "output.min_on: applies only to an on/off output"),
        ({"output": NOT_MODBUS | {"link": None, "loop": "oven"}}, "output.loop: a cascade must reach a device"),
        ({"output": {"deadband": 1}}, 'output.deadband: applies only with write = "on-change"'),
        ({"output": {"write": "on-change", "deadband": 100}}, "output.deadband: must be less than the span"),
        ({"output": {"write": "on-change", "deadband": 1, "period": 9}}, "output.deadband: an on/off output is"),
        ({"output": {"bit": 1}}, "output.bit: unknown key"),
        ({"pv": {"bit": 1}}, "pv.bit: a float32 has no bits to pick"),
        ({"pv": {"bit": 16, "type": "int16"}}, "pv.bit: a register has the bits 0 to 15"),
        ({"interlock": point(1, "coil", bit=0, trip_when=True)}, "interlock.bit: the coil table holds single bits"),
        ({"pv": {"type": "int16", "invalid": [3276.7]}}, "pv.invalid: int16 cannot hold 3276.7; these values are raw"),
        ({"pv": {"type": "int16", "invalid": [65536]}}, "pv.invalid: int16 cannot hold 65536"),
        ({"pv": {"invalid": [1e39]}}, "pv.invalid: float32 cannot hold 1e+39"),
        ({"setpoint": None, "remote_setpoint": point(4, limits=[300, 400])}, "remote_setpoint.limits: must overlap"),
        ({"tune": {"rule": "man"}}, "tune.rule: "),
        ({"tune": {"ms": 0.5}}, "tune.ms: "),
        ({"tune": {"rule": "missing.py:rule"}}, "tune.rule: missing.py:rule: there is no file"),
        ({"remote_setpoint": point(4)}, "setpoint: the setpoint comes from remote_setpoint"),
    ],
)
def test_a_mistake_in_a_loop_is_named_by_file_key_and_cause(tmp_path, loop, message):
    assert refusal(tmp_path, loop).startswith(f"oven.toml: loops.oven.{message}")


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"links": {"plc": {"host": None}}}, "links.plc.host: a modbus-tcp link needs this key"),
        ({"links": {"plc": {"port": "502"}}}, "links.plc.port: expected a TCP port"),
        ({"links": {"plc": {"baudrate": 9600}}}, "links.plc.baudrate: a modbus-tcp link has no such key"),
        ({"links": {"plc": {"heartbeat": {"address": 1}}}}, "links.plc.heartbeat.address: loops.oven.output already"),
        ({"links": {"plc": {"write_function": 6}}}, "loops.oven.output.type: a float32 takes several registers"),
        ({"loops": {"twin": oven(output={"address": 1})}}, "loops.twin.output.address: loops.oven.output already"),
        ({"loops": {"=cmd()": oven()}}, "loops: the name '=cmd()' must begin with a letter"),
        (
            {
                "links": {name: {"type": "modbus-rtu", "port": "/dev/x"} for name in "ab"},
                "loops": {name: oven(output={"link": name}) for name in "ab"},
            },
            "loops.b.output.address: loops.a.output already writes there",
        ),
        ({"links": {"plc": {"pause": -1}}}, "links.plc.pause: must be greater than or equal to 0"),
        ({"links": {"a": {"type": "modbus-rtu", "port": "x", "bytesize": 7}}}, "links.a.bytesize: an RTU frame needs"),
        ({"links": {"a": {"type": "modbus-ascii", "port": "x", "device_id": 0}}}, "links.a.device_id: 0 is the broad"),
        ({"links": {"a": {"type": "modbus-rtu", "port": "socket://h:1", "rts": "send"}}}, "links.a.rts: cannot be"),
        (
            {"links": {"a": {"type": "modbus-rtu", "port": "x"}, "b": {"type": "modbus-ascii", "port": "x"}}},
            "links.b.type: must be the same as for links.a",
        ),
        ({"loops": {"oven": None}}, "loops: there must be 1 to"),
        (BOARD, "loops.oven.pv.table: unknown key for a point on a serial link"),
        (
            {"links": {"a": {"type": "modbus-rtu", "port": "/dev/x"}, "b": {"type": "tclab", "port": "/dev/x"}}},
            "links.b.port: links.a already uses this port",
        ),
        (
            {
                "links": {
                    n: {"type": "modbus-rtu", "port": "/dev/x", "baudrate": b} for n, b in (("a", 300), ("b", 600))
                }
            },
            "links.b.baudrate: must be the same as for links.a",
        ),
    ],
)
def test_a_mistake_between_tables_is_named_by_file_key_and_cause(tmp_path, top, message):
    assert refusal(tmp_path, **top).startswith(f"oven.toml: {message}")


@pytest.mark.parametrize(
    ("reference", "place"),
    [(40069, ("holding", 68)), (400069, ("holding", 68)), (30001, ("input", 0)), (365536, ("input", 65535)),
     (10002, ("discrete", 1)), (1, ("coil", 0))],
)  # fmt: skip
def test_a_reference_counts_from_one_in_the_table_of_its_first_digit(tmp_path, reference, place):
    found = loaded(tmp_path, {"pv": NOT_MODBUS | {"reference": reference}}).spec.loops["oven"].pv.point
    assert (found.table, found.address) == place


def test_an_address_that_looks_like_a_reference_is_taken_as_written(tmp_path):
    assert loaded(tmp_path, {"pv": {"address": 40069}}).spec.loops["oven"].pv.point.address == 40069


@pytest.mark.parametrize(("output", "raw"), [({"safe": 20}, 51), ({"safe": 100, "period": 20, "scale": None}, 255)])
def test_a_serial_board_is_given_the_raw_safe_value(tmp_path, output, raw):
    spec = loaded(tmp_path, {"pv": ON_BOARD["pv"], "output": ON_BOARD["output"] | output}, **BOARD).spec
    assert list(Usage.of(spec.links["plc"], spec).safe.values()) == pytest.approx([raw])


def test_a_serial_boards_watchdog_outlasts_a_scan_of_the_loops_that_run(tmp_path):
    quick = oven(**ON_BOARD, sample_time=0.1)
    quick["output"]["channel"] = "D6"
    spec = loaded(tmp_path, ON_BOARD | {"sample_time": 5}, loops={"quick": quick}, **BOARD).spec
    link = spec.links["plc"]
    assert [watchdog(link, Usage.of(link, running)) for running in (spec, spec.only(["oven"]))] == [2, 15]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes(STARTER.replace("\n", "\r\n").encode(encoding))
    assert load(tmp_path / "a.toml", Config).spec.loops["oven"].unit == "°C"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STARTER.encode("cp1252"), r"line \d+ is not valid UTF-8"),
        (STARTER.replace("scale = 0.1", "scale = 0,1").encode(), "write decimals with a point"),
        (STARTER.replace('"int16"', "\u201cint16\u201d").encode(), "use plain quotes"),
        (STARTER.encode("utf-16-le", "ignore").replace(b"\xb0", b"o"), "not a text file in UTF-8"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"#" * (MAX_BYTES + 1), "over the limit of 4 MB"),
        (b"", "links: this key is required"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.toml", Config)


def keys(table, above=()):
    for key, value in table.items():
        yield (*above, key)
        if isinstance(value, dict):
            yield from keys(value, (*above, key))


FULL = config(
    {"oven": oven(tune={"ms": 1.5}, output={"type": "int16", "scale": 0.1, "offset": 0}, safety={"timeout": 3})}
)
scalars = st.floats() | st.integers() | st.text(max_size=4) | st.booleans() | st.sampled_from([10**400, 1e-320, 1e308])


@given(st.sampled_from(list(keys(FULL))), scalars | st.lists(scalars, max_size=3) | st.just({}))
def test_any_value_at_any_key_gives_a_configuration_or_a_message(tmp_path_factory, key, value):
    for part in reversed(key):
        value = {part: value}
    try:
        assert validate(tmp_path_factory.getbasetemp() / "a.toml", merged(FULL, value), Config).spec.loops
    except InputError as error:
        assert "a.toml: " in str(error)
