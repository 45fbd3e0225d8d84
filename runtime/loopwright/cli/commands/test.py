"""`loopwright test`: run scenarios, in virtual time or against hardware."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from loopwright.errors import InputError, JobError
from loopwright.hil.run_mode import RunMode
from loopwright.terminal import err, out

if TYPE_CHECKING:
    from loopwright.hil.result import Outcome
    from loopwright.hil.scenario import Scenario

_WAYS = (
    "sil: in virtual time. virtual-plc: in real time, over Modbus TCP on loopback. rig: through the configuration's "
    "links; this moves real outputs. plant: play the plant for the scenario's [controller]."
)


def command(
    scenarios: Annotated[list[Path], Argument(metavar="SCENARIO...", help="Scenario files.", show_default=False)],
    way: Annotated[RunMode, Option("--way", metavar="WAY", help=_WAYS)] = RunMode.SIL,
    config: Annotated[Path | None, Option(metavar="FILE", help="Take the loops from this configuration.")] = None,
    seed: Annotated[int, Option(metavar="N", help="Another seed gives other noise.")] = 0,
    junit: Annotated[Path | None, Option(metavar="FILE.xml", help="Write the results as JUnit XML.")] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write a page with the results and trends.")
    ] = None,
) -> None:
    """Run SIL or HIL scenarios. Without --way, no hardware is touched."""
    from loopwright.hil.junit import junit_xml
    from loopwright.hil.result import Result, Unfinished, summary
    from loopwright.hil.run import prepare

    if junit:
        _check_junit_path(junit)
    if report:
        from loopwright.reports import check_report_path

        check_report_path(report)
    ready, invalid = [], []
    for path in scenarios:  # all are read first, so that a slip in the last does not show after an hour on the rig
        try:
            ready.append(prepare(path, way, config))
        except InputError as error:
            invalid.append(Unfinished(path, str(error)))
    outcomes = [*invalid] or _run(ready, way, seed)
    if junit:
        try:
            junit.write_text(junit_xml(outcomes), "utf-8")
        except OSError as error:
            raise JobError(f"{junit}: the results could not be written: {error.strerror}") from None
    if report:
        from loopwright.hil.report import write_test_report

        write_test_report(report, outcomes)
    if invalid:
        raise InputError("\n".join(dict.fromkeys(outcome.cause for outcome in invalid)))
    passed = all(isinstance(outcome, Result) and outcome.passed for outcome in outcomes)
    out.print(summary(outcomes), style="bold green" if passed else "bold red")
    if not passed:
        raise Exit(1)


def _run(scenarios: list["Scenario"], way: RunMode, seed: int) -> list["Outcome"]:
    from loopwright.cli.running import on_signals
    from loopwright.hil.result import Unfinished
    from loopwright.hil.run import perform

    outcomes: list[Outcome] = []
    halted = ""
    for scenario in scenarios:
        if halted:
            outcomes.append(Unfinished(scenario.path, f"{scenario.path}: not run, because {halted}"))
            continue
        out.print(f"{scenario.path}: {scenario.title}".removesuffix(": "), style="bold")
        if way is not RunMode.SIL:
            out.print(f"  running for {scenario.duration:g} s in real time")
        try:
            with on_signals(_interrupt):
                result = perform(scenario, way, seed)
        except (JobError, KeyboardInterrupt) as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            outcomes.append(
                failure := Unfinished(scenario.path, f"{scenario.path}: interrupted" if interrupted else str(error))
            )
            err.print(failure.cause, style="red")
            if interrupted or way is RunMode.RIG:  # a rig in an unknown state is for a person to look at
                halted = f"{scenario.path} did not finish"
            continue
        outcomes.append(result)
        for check in result.checks:
            out.print(f"  {check}", style=None if check.passed else "red")
        for note in result.notes:
            out.print(f"  {note}", style="yellow")
    return outcomes


def _interrupt() -> None:
    raise KeyboardInterrupt


def _check_junit_path(path: Path) -> None:
    if path.suffix.lower() == ".toml":  # `--junit *.toml` must not replace a scenario
        raise InputError(f"--junit: {path} looks like a scenario; name a file for the results, such as results.xml")
    if os.path.isdir(path) or not os.access(path.parent, os.W_OK):  # noqa: PTH112 (pathlib raises on a forbidden folder)
        raise InputError(f"--junit: {path} must be a file in a folder that exists and may be written to")
