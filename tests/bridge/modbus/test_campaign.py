"""A slice of benchmarks/fault_campaign.py, and proof that its checks can fail."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from loopwright.engine.points import Output
from loopwright_bridge.modbus.backlog import Backlog
from loopwright_bridge.modbus.plan import Block
from loopwright_bridge.modbus.rtu import RtuTransport
from loopwright_bridge.modbus.transport import Pacing
from support import faults
from support.faults_wire import KINDS, Wire, faults_of


def test_no_fault_gives_a_wrong_value_or_an_output_past_its_limits_and_the_loops_recover():
    with ThreadPoolExecutor(len(KINDS)) as pool:
        outcomes = dict(zip(KINDS, pool.map(lambda kind: faults.run(kind, rounds=2, seed=0), KINDS), strict=True))
    for kind, outcome in outcomes.items():
        assert (outcome.wrong, outcome.outside_limits, outcome.unrecovered) == ([], [], []), kind
        assert set(outcome.injected) == set(faults_of(kind))
        assert outcome.errors
        assert (min(outcome.outputs), max(outcome.outputs)) == faults.LIMITS


def found(monkeypatch, kind, fault, harm):
    """Whether some short campaign of that one fault shows the harm. Which request a fault hits is up to timing."""
    monkeypatch.setattr(faults, "faults_of", lambda _: (fault,) * 3)
    return any(getattr(faults.run(kind, rounds=1, seed=seed), harm) for seed in range(40))


def test_it_catches_an_rtu_link_that_trusts_the_next_reply(monkeypatch):
    monkeypatch.setattr(Backlog, "fence_for", lambda self, *_: self._owed.clear())
    assert found(monkeypatch, "rtu", "late", "wrong")


def test_it_catches_values_corrupted_where_modbus_tcp_has_no_checksum(monkeypatch):
    monkeypatch.setattr(Wire, "corrupt", lambda _, reply: reply[:-1] + bytes((reply[-1] ^ 1,)))
    assert found(monkeypatch, "tcp", "corrupted", "wrong")


@pytest.mark.parametrize(
    ("kind", "owner", "method", "instead", "harm"),
    [
        ("resting", Pacing, "turn_to", lambda *_: 0.0, "wrong"),
        ("neighbour", RtuTransport, "_release_listeners", lambda *_: None, "wrong"),
        ("shifting", Block, "runs", lambda _: [], "wrong"),
        ("deaf", Pacing, "open", lambda _, stream: stream.open(), "unrecovered"),
    ],
)
def test_it_catches_a_link_that_does_not_allow_for_a_quirk(monkeypatch, kind, owner, method, instead, harm):
    monkeypatch.setattr(owner, method, instead)
    monkeypatch.setattr(faults, "GIVE_UP", 0.3)
    assert found(monkeypatch, kind, "duplicated", harm)


def test_it_catches_an_output_past_its_limits(monkeypatch):
    monkeypatch.setattr(Output, "set", lambda self, value: setattr(self, "raw", 100 if value > 50 else 0))
    assert found(monkeypatch, "tcp", "duplicated", "outside_limits")
