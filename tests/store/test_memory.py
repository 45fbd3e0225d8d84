"""What the loops resume after a restart, and when the program cannot know."""

import errno
import os
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from loopwright.engine import state_file
from loopwright.engine.messages import Event
from loopwright.engine.spec import Cause, Mode, Trip
from loopwright.errors import InputError
from loopwright.service.project import Project
from support.commands import write_config

TRIP = Trip(Cause.PV_LIMIT, "too hot: 251 °C")


@pytest.fixture
def project(tmp_path):
    """After a run in which an operator chose manual and a setpoint of 150."""
    project = Project.load(write_config(tmp_path, 502))
    with project.memory(pytest.fail) as memory, project.writer(pytest.fail) as writer:
        memory.remember("oven", setpoint=150.0, configured_setpoint=200.0, mode=Mode.MANUAL)
        writer.add_event(Event(0, "", "run", "started"))
    return project


def resumed(project):
    loop = Project.load(project.path).memory(lambda _: None).resumed().loops["oven"]
    return loop.setpoint, loop.mode, loop.trip


def fail(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_trip_a_mode_and_a_setpoint_survive_a_deleted_history(project):
    with project.memory(pytest.fail) as memory:
        memory.remember("oven", trip=TRIP)
    project.history.path.unlink()
    assert resumed(project) == (150, Mode.MANUAL, TRIP)


def test_saving_needs_no_room_on_the_disk_however_long_the_trip(project, monkeypatch):
    before = project.state_file.path.stat()
    monkeypatch.setattr(state_file.StateFile, "_create", fail)
    with project.memory(pytest.fail) as memory:
        memory.remember("oven", trip=Trip(Cause.LINK, '"\n€\udcff' * 5000))
    after = project.state_file.path.stat()
    assert (after.st_ino, after.st_size) == (before.st_ino, before.st_size) and resumed(project)[2].cause is Cause.LINK


@pytest.mark.parametrize("torn", [0, 1])
def test_a_power_cut_in_the_middle_of_saving_leaves_one_whole_copy(project, torn):
    with project.state_file.path.open("r+b") as file:
        file.seek(torn * state_file.BLOCK + 20)
        file.write(bytes(40))
    assert resumed(project) == (150, Mode.MANUAL, None)


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (Path.unlink, "is missing"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"150", b"250")), "is damaged"),
    ],
)
def test_without_its_state_the_program_does_not_start_heating_until_a_person_says_so(project, harm, words):
    harm(project.state_file.path)
    for _ in range(2):
        trip = resumed(project)[2]
        assert trip.cause is Cause.UNKNOWN_STOP and f"oven.toml.state {words}" in trip.text
    with project.memory(pytest.fail) as memory:
        memory.remember("oven", trip=None)
    assert resumed(project) == (200, Mode.AUTO, None)


@pytest.mark.parametrize("recovers", [False, True])
def test_a_state_that_could_not_be_saved_is_not_trusted_at_the_next_start(project, monkeypatch, recovers):
    warnings = []
    with project.memory(warnings.append) as memory:
        monkeypatch.setattr(os, "fsync", fail)
        memory.remember("oven", mode=Mode.AUTO)
        assert not memory.flush() and "cannot be saved for a restart: No space left" in warnings[0]
        if recovers:
            monkeypatch.undo()
    monkeypatch.undo()
    setpoint, _, trip = resumed(project)
    assert setpoint == 150 and (trip is None if recovers else "the last run could not save" in trip.text)


def test_on_a_read_only_disk_no_loop_starts_by_itself(project, monkeypatch):
    for name in ("fsync", "replace"):
        monkeypatch.setattr(os, name, fail)
    assert "cannot be written" in resumed(project)[2].text


def test_a_state_file_that_is_deleted_during_a_run_is_written_again(project):
    with project.memory(pytest.fail):
        project.state_file.path.unlink()
    assert resumed(project) == (150, Mode.MANUAL, None)


def test_the_state_is_beside_the_history_when_the_configuration_is_in_a_read_only_folder(tmp_path, monkeypatch):
    config = write_config(tmp_path, 502, history={"path": "data/oven.db"})
    (tmp_path / "data").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)
        with Project.load(config).memory(pytest.fail) as memory:
            memory.remember("oven", trip=TRIP)
    assert memory.file.path.parent.name == "data" and resumed(Project.load(config))[2] == TRIP


def test_the_state_in_a_history_of_format_1_is_taken_over_once(tmp_path):
    project = Project.load(write_config(tmp_path, 502, {"setpoint": 180}))
    with closing(sqlite3.connect(project.history.path)) as old:
        old.executescript(Path(__file__).with_name("format_1.sql").read_text())
    assert resumed(project) == (170, Mode.MANUAL, Trip(Cause.PV_LIMIT, "too hot"))
    with project.memory(pytest.fail) as memory:
        memory.remember("oven", trip=None)
    assert resumed(project) == (170, Mode.MANUAL, None)


def test_an_operators_setpoint_does_not_come_back_when_the_file_returns_to_its_earlier_one(project, tmp_path):
    for setpoint in (160, 200):
        write_config(tmp_path, 502, {"setpoint": setpoint})
        assert resumed(project)[0] == setpoint


def test_a_state_file_from_a_newer_release_is_refused_and_not_harmed(project):
    text = b'{"format": 2}'
    content = (b"%08x %s\n" % (zlib.crc32(text), text)) * 2
    project.state_file.path.write_bytes(content)
    with pytest.raises(InputError, match="newer Loopwright"):
        resumed(project)
    assert project.state_file.path.read_bytes() == content
