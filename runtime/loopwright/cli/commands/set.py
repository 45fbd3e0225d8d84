"""`loopwright set`: operate a loop."""

from typing import Annotated, Any, Literal

from typer import Option

from loopwright.cli.arguments import ConfigArgument, LoopArgument, operator, time_flag
from loopwright.errors import InputError
from loopwright.terminal import out, warn


def command(
    config: ConfigArgument,
    loop: LoopArgument,
    setpoint: Annotated[float | None, Option(help="In the PV's unit.")] = None,
    mode: Annotated[Literal["auto", "manual"] | None, Option(help="Either change is bumpless.")] = None,
    output: Annotated[float | None, Option(help="The output to hold in manual.")] = None,
    kp: Annotated[float | None, Option(help="Gains are saved in CONFIG; those not given stay.")] = None,
    ti: Annotated[float | None, time_flag("Integral time, such as 90 (seconds) or 15min; inf for none.")] = None,
    td: Annotated[float | None, time_flag("Derivative time.")] = None,
    b: Annotated[float | None, Option("--b", help="Setpoint weight of the proportional term.")] = None,
    c: Annotated[float | None, Option("--c", help="Setpoint weight of the derivative term.")] = None,
    n: Annotated[float | None, Option("--n", help="The derivative is filtered with the time td / n.")] = None,
    second: Annotated[bool, Option("--second", help="The gains are those of the second output.")] = False,
    acknowledge: Annotated[bool, Option("--acknowledge", help="Clear a trip; this also works while stopped.")] = False,
) -> None:
    """Change a running loop's setpoint, mode, output or gains, or acknowledge its trip."""
    from loopwright.engine.words import amount
    from loopwright.service.channel import call, is_running

    gains = {"second_gains" if second else "gains": _given(kp=kp, ti=ti, td=td, b=b, c=c, n=n) or None}
    change = _given(setpoint=setpoint, mode=mode, output=output, **gains)
    if not change and not acknowledge:
        raise InputError(
            "nothing to set: give --setpoint, --mode, --output, --kp, --ti, --td, --b, --c, --n or --acknowledge"
        )
    if not change and not is_running(config):
        from loopwright.service import stopped
        from loopwright.service.project import Project

        stopped.acknowledge(Project.load(config), loop, operator())
        out.print(f"{loop}: no trip is latched now")
        return

    before = call(config, "loop", loop=loop)
    unit, (low, high) = before["output_unit"], before["output_limits"]
    if output is not None:
        out.print(
            f"{loop}: asking for the output to go from {amount(before['output'], '')} to {amount(output, unit, 6)}"
        )
    elif (mode or before["mode"]) == "auto":
        out.print(f"{loop}: in auto, the output may move between {low:g} and {high:g} {unit}".rstrip())
    for warning in call(config, "change", loop=loop, by=operator(), acknowledge=acknowledge, **change):
        warn(warning)
    after = call(config, "loop", loop=loop)
    state = "resuming" if before["trip"] and not after["trip"] else after["state"]
    out.print(f"{loop}: done; {state}, setpoint {amount(after['setpoint'], after['unit'])}")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
