"""The last outputs of a run, when a link has trouble of its own."""

import threading
from dataclasses import replace
from time import monotonic, sleep

import pytest

from loopwright.config.document import validate
from loopwright.config.schema import Config
from loopwright.engine import rescue, shutdown
from loopwright.engine.changes import Changes
from loopwright.engine.reload import rescue_reload
from loopwright.engine.spec import Cause, Mode, Trip
from loopwright_bridge import LinkError
from support.bench import OUTPUT, Bench, Memory, config, oven, point

LONGEST_WRITE = 5
OWN = """
from pathlib import Path

class Link:
    def __init__(self, file): self.file = Path(file); self.file.read_text()
    def open(self): pass
    def close(self): pass
    def read(self, points): return [0.0] * len(points)
    def write(self, points, values): self.file.write_text(str(values))
"""


def after_an_unanswered_write(connection_lost):
    """A bench whose device has just taken the write that followed it."""

    def slow(spec):
        return replace(spec, links={"plc": replace(spec.links["plc"], longest_write=LONGEST_WRITE)})

    def unanswered(*_):
        del bench.plc.write
        bench.plc.state = "unplugged" if connection_lost else "up"
        raise LinkError("no answer")

    bench = Bench(oven(output={"write": "on-change"}), adjust=slow)
    bench.run(3)
    bench.plc.write = unanswered
    bench.change(mode=Mode.MANUAL, output=10.0)
    bench.run(2)
    bench.plc.state = "up"
    bench.run_until(lambda: bench.output == 10, 10)
    return bench


def test_a_write_from_a_lost_connection_is_corrected_although_the_output_does_not_change():
    bench = after_an_unanswered_write(connection_lost=True)
    bench.run(LONGEST_WRITE - 1)
    bench.plc.values[OUTPUT] = 100
    bench.run(2)
    assert bench.output == 10
    settled = bench.clock()
    bench.run(20)
    assert not bench.plc.writes(since=settled)


@pytest.mark.parametrize("connection_lost", [True, False])
def test_a_stop_repeats_the_safe_value_only_while_such_a_write_may_still_land(monkeypatch, connection_lost):
    bench = after_an_unanswered_write(connection_lost)
    monkeypatch.setattr(shutdown, "monotonic", bench.clock)
    monkeypatch.setattr(shutdown, "sleep_until", lambda time: setattr(bench.clock, "now", time))
    stopped = bench.clock()
    shutdown.Shutdown(bench.engine).finish_line(bench.engine.scanner_of("oven"))
    last, _, written = bench.plc.log[-1]
    assert written == {OUTPUT: 0} and last - stopped == (LONGEST_WRITE - 1 if connection_lost else 0)


def test_a_link_that_can_no_longer_be_made_does_not_cost_the_others_their_safe_values(tmp_path, monkeypatch):
    monkeypatch.setattr(rescue, "KEEP_TRYING", 0.1)
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "sound").touch()
    links, loops = {}, {}
    for name in ("broken", "sound"):
        links[name] = {"type": "custom", "factory": "own.py:Link", "options": {"file": str(tmp_path / name)}}
        output = {"link": name, "channel": "out", "limits": [0, 9], "safe": 3}
        loops[name] = {"sample_time": 1, "pv": {"link": name, "channel": "in"}, "output": output}
    spec = validate(tmp_path / "a.toml", {"links": links, "loops": loops}, Config).spec
    unsafe = rescue.rescue(spec, dict.fromkeys(loops, 3.0))
    assert (tmp_path / "sound").read_text() == "[3.0]"
    assert list(unsafe) == ["broken"] and "No such file" in unsafe["broken"]


@pytest.mark.parametrize("port_held", [False, True])
@pytest.mark.parametrize("then", ["confirmed", "unplugged", "handed over by a reload"])
def test_an_old_output_from_a_slow_scan_does_not_outlast_the_rescue(monkeypatch, then, port_held):
    bench = Bench(oven())
    bench.run(3)
    ending, scanner, gone = shutdown.Shutdown(bench.engine), bench.engine.scanner_of("oven"), threading.Event()

    def go_on():
        sleep(0.05)
        bench.plc.values[OUTPUT], bench.plc.state = 100, "unplugged" if then == "unplugged" else "up"
        ending.excuse(scanner) if then == "handed over by a reload" else ending.finish_line(scanner)

    def rescue(spec, outputs):
        bench.plc.values[OUTPUT] = outputs["oven"]
        if not scan.ident:
            scan.start()
            return {"oven": "the port is busy"} if port_held else {}
        return {}

    scan = threading.Thread(target=go_on)
    monkeypatch.setattr(shutdown, "rescue", rescue)
    monkeypatch.setattr(shutdown, "STOP_WAIT", 0)
    gone.set()
    ending.expect(scanner)
    assert not ending.stand_in_for_service(ending.stop_scans(lambda: None, [], lambda: None), gone)
    assert bench.output == 0 and scanner not in ending._unwritten
    scan.join()


def test_a_rescue_in_the_middle_of_a_reload_leaves_a_tripped_loop_at_its_new_safe_value(monkeypatch):
    device, removed = Memory(monotonic), oven(output=point(4, safe=7))
    monkeypatch.setattr(rescue, "_links", lambda _: {"plc": device})
    files = {"oven": oven(output={"safe": 50}), "removed": removed}, {"oven": oven()}
    old, new = (Config.model_validate(config(loops)).spec for loops in files)
    changes, tripped = Changes.between(old, new), replace(old.loops["oven"], trip=Trip(Cause.LINK, "at the start"))
    assert not rescue_reload(replace(old, loops=old.loops | {"oven": tripped}), new, changes, {})
    assert device.values == {OUTPUT: 0, ("holding", 4): 7}
