"""A link in a process of its own. The link here is one of the user's own, marked as heavy."""

import os
import signal
import time
from dataclasses import replace
from multiprocessing import Pipe
from pathlib import Path

import pytest

from loopwright.config.document import validate
from loopwright.config.schema import Config
from loopwright.engine import link_process
from loopwright.engine.changes import Changes
from loopwright.engine.link_process import LinkProcess, links_for_scans
from loopwright.engine.usage import Usage
from loopwright_bridge import LinkDown, LinkError, WriteRefused
from support.bench import config, merged, oven
from support.commands import wait_for

OWN = """
import os
from loopwright_bridge import LinkError, WriteRefused

class Link:
    def __init__(self): open(__file__ + ".key").close()
    def open(self): pass
    def close(self): pass
    def read(self, points): return [os.getpid() if p.channel == "pid" else LinkError(p.channel) for p in points]
    def write(self, points, values):
        if values == [1]: raise WriteRefused({points[0]: "not 1"})
        if values == [2]: raise LinkError("no answer")
        1 / values[0]
"""


def specified(tmp_path, other_sample_time):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "own.py.key").touch()
    output = {"link": "own", "channel": "out", "limits": [0, 9], "safe": 0}
    loops = {
        "oven": oven(sample_time=other_sample_time),
        "own": {"sample_time": 0.01, "pv": {"link": "own", "channel": "pid"}, "output": output},
    }
    data = merged(config(loops), {"links": {"own": {"type": "custom", "factory": "own.py:Link", "timeout": 20}}})
    spec = validate(tmp_path / "a.toml", data, Config).spec
    spec.links["own"] = replace(spec.links["own"], heavy=True)
    return spec


def made(tmp_path, other_sample_time):
    spec = specified(tmp_path, other_sample_time)
    return links_for_scans(spec)["own"], spec.loops["own"].pv.point, spec.loops["own"].output.point


def is_running(pid):
    return Path(f"/proc/{pid}").exists() and ") Z " not in Path(f"/proc/{pid}/stat").read_text()


def test_only_a_fast_loop_on_another_link_calls_for_a_process(tmp_path):
    assert [isinstance(made(tmp_path, dt)[0], LinkProcess) for dt in (0.01, 0.1)] == [True, False]
    assert Changes.between(specified(tmp_path, 0.1), specified(tmp_path, 0.01)).links == {"own"}


def test_a_link_that_could_not_be_made_is_tried_again(tmp_path):
    spec = specified(tmp_path, 0.01)
    link = LinkProcess(spec, spec.links["own"])
    (tmp_path / "own.py.key").unlink()
    with pytest.raises(LinkDown, match="No such file"):
        link.open()
    (tmp_path / "own.py.key").touch()
    link.open()
    assert link.read([spec.loops["own"].pv.point]) == [link._running[0].pid]


def test_results_and_faults_come_through_and_a_process_that_dies_or_hangs_is_replaced(tmp_path):
    link, pv, output = made(tmp_path, 0.01)
    link.open()
    pid, fault = link.read([pv, output])
    assert pid != os.getpid() and (type(fault), str(fault)) == (LinkError, "out")
    assert link.read([replace(output, channel="pid"), pv]) == [pid, pid]  # a point that a reload has brought
    os.kill(pid, signal.SIGTERM)
    link.write([output], [3])
    with pytest.raises(WriteRefused) as caught:
        link.write([output], [1])
    assert caught.value.causes == {output: "not 1"}
    with pytest.raises(LinkError, match="no answer"):
        link.write([output], [2])
    with pytest.raises(LinkDown, match="ZeroDivisionError"):
        link.write([output], [0])

    for number, fate, link._patience in ((signal.SIGKILL, "ended", 20), (signal.SIGSTOP, "hung", 0.1)):
        link.open()
        os.kill(pid := link.read([pv])[0], number)
        with pytest.raises(LinkDown, match=fate):
            wait_for(lambda: link.write([output], [3]))
        assert not is_running(pid)


def test_the_process_ends_with_the_control_process(tmp_path, monkeypatch):
    monkeypatch.setattr(link_process, "IDLE", 1000)
    link, pv, _ = made(tmp_path, 0.01)
    link.open()
    (pid,) = link.read([pv])
    link._running[1].close()
    wait_for(lambda: not is_running(pid))


def test_a_write_is_dropped_if_the_control_process_has_died_since_it_asked_for_it(monkeypatch):
    monkeypatch.setattr(link_process._Host, "_serve", lambda _: None)
    ours, theirs = Pipe()
    with ours:
        ours.send(("write", [0], [100.0]))
    with theirs:
        (host := link_process._Host(theirs, 1000)).listen()
    assert host._calls.empty()


def test_the_process_ends_when_the_control_process_falls_silent(tmp_path, monkeypatch):
    monkeypatch.setattr(link_process, "IDLE", 0.5)
    link, pv, _ = made(tmp_path, 0.01)
    link.open()
    (pid,) = link.read([pv])
    wait_for(lambda: not is_running(pid))
    with pytest.raises(LinkDown, match="ended"):
        link.read([pv])


def test_the_process_waits_for_a_call_by_the_sample_time_of_the_latest_reload(tmp_path, monkeypatch):
    monkeypatch.setattr(link_process, "IDLE", 0.5)
    link, pv, _ = made(tmp_path, 0.01)
    link.follow(Usage((), {}, dt=1000))
    link.open()
    (pid,) = link.read([pv])
    time.sleep(1)
    link.follow(Usage((), {}, dt=0.01))
    assert link.read([pv]) == [pid]
    wait_for(lambda: not is_running(pid))
