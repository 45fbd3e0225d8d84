"""From a scenario file to its result."""

import os
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from time import monotonic

from loopwright.config.base import suggestion
from loopwright.engine.messages import Event
from loopwright.errors import InputError, JobError
from loopwright.hil.director import Director
from loopwright.hil.feasible import check_feasible, sample_time
from loopwright.hil.result import Result
from loopwright.hil.scenario import Scenario, load_scenario
from loopwright.hil.stage import Stage, VirtualStage
from loopwright.hil.verdicts import judge
from loopwright.hil.way import Way


def run_scenario(
    path: str | os.PathLike[str], *, way: str = "sil", config: str | os.PathLike[str] | None = None, seed: int = 0
) -> Result:
    """Run a scenario file, as `loopwright test` does. Only the ways "rig" and "plant" reach hardware.

    `config` replaces the scenario's loops with those of a configuration file, and `seed` gives other noise. Raises
    ValueError for a scenario that is invalid or cannot be carried out in this way, and `JobError` for a run that could
    not be completed. A failed expectation raises nothing: look at `passed`.
    """
    if way not in list(Way):
        raise InputError(f'there is no way "{way}" ({suggestion(str(way), [str(known) for known in Way])})')
    scenario = prepare(Path(path), Way(way), None if config is None else Path(config))
    return perform(scenario, Way(way), seed)


def prepare(path: Path, way: Way, config: Path | None) -> Scenario:
    """Read and check a scenario. Nothing is opened but files."""
    scenario = load_scenario(path, config)
    check_feasible(scenario, way)
    return scenario


def perform(scenario: Scenario, way: Way, seed: int) -> Result:
    if any(step.tune for step in scenario.timeline):
        import_module("loopwright.service.tuning")  # too slow to load for every scenario, or in the middle of one
    began, stage = monotonic(), _stage(scenario, way, seed)
    try:
        with ExitStack() as stack:
            epoch = stage.begin(stack)
            director = Director(stage, epoch)
            director.play()
    except JobError as error:
        raise JobError(f"{scenario.path}: {error}") from error
    log = stage.log
    trends = {name: log.trend(name, epoch, stage.bench, _units(scenario, name)) for name in scenario.names}
    checks = director.checks
    for expectation in scenario.expect:
        name = str(expectation.loop)
        trips = [(max(round(at - epoch, 8), 0), cause) for at, cause in log.trips[name]]
        checks += judge(expectation, trends[name], trips, scenario.target(name, expectation.to or scenario.duration))
    events = [Event(round(event.time - epoch, 8), event.source, event.kind, event.text) for event in log.events]
    return Result(
        path=scenario.path,
        title=scenario.title,
        way=way,
        checks=tuple(checks),
        warnings=tuple(stage.warnings),
        events=tuple(sorted(events, key=lambda event: event.time)),
        trends=trends,
        seconds=monotonic() - began,
    )


def _stage(scenario: Scenario, way: Way, seed: int) -> Stage:
    tick = sample_time(scenario, way)
    if way is Way.SIL:
        return VirtualStage(scenario, tick, seed)
    from loopwright.hil import player, realtime

    if way is Way.PLANT:
        assert scenario.controller
        return (player.ServerStage if scenario.controller.listen else player.ClientStage)(
            scenario, scenario.controller, seed
        )
    return realtime.RigStage(scenario, tick) if way is Way.RIG else realtime.VirtualPLCStage(scenario, tick, seed)


def _units(scenario: Scenario, name: str) -> tuple[str, str]:
    if loop := scenario.spec.loops.get(name):
        return loop.unit, loop.output_unit
    assert scenario.controller
    theirs = scenario.controller.loops[name]
    return theirs.pv.unit, theirs.output.unit if theirs.output else ""
