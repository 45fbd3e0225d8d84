"""`loopwright demo`: the whole job, on a simulated oven behind a real Modbus TCP server."""

import tempfile
import time
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from loopwright.cli.terminal import out
from loopwright.errors import JobError

if TYPE_CHECKING:
    from loopwright.service.instance import Instance

LOOP = "oven"
START_PV, START_OUTPUT = 150.0, 40.0
SETPOINT, LOAD = 170.0, -15.0
SAMPLE_TIME = 0.02
WATCH_PERIODS = 5  # ultimate periods for each response, by when a robust PI has settled
LINES = 8


def command(
    report: Annotated[Path, Option(metavar="FILE.html", help="Where the report goes.")] = Path("loopwright-demo.html"),
) -> None:
    """Tune and then control a simulated oven over Modbus TCP. Needs no hardware."""
    from loopwright.cli.relay import report_result, run_test, show_result
    from loopwright.cli.running import check_end, on_signals
    from loopwright.reports import check_report_path
    from loopwright.service.instance import Instance
    from loopwright.service.project import Project
    from loopwright.service.tuning import TestSettings, gains_from
    from loopwright_sim import LinearPlant, Process
    from loopwright_sim.plc import VirtualPLC

    check_report_path(report)
    # Far quicker than any real oven, so that the whole demo fits in half a minute.
    plant = LinearPlant([3.2], [1.2, 4.3, 1.0], 0.25, output=START_OUTPUT, pv=START_PV)
    oven = Process(plant, output=START_OUTPUT, noise=0.03)
    with VirtualPLC([oven]) as plc, tempfile.TemporaryDirectory(prefix="loopwright-demo-") as folder:
        out.print(f"A simulated oven is served as a PLC, on Modbus TCP at 127.0.0.1:{plc.port}\n")
        project = Project.load(_configure(Path(folder, "demo.toml"), plc.port))
        spec = project.config.spec.loops[LOOP]
        with Instance(project) as instance, on_signals(instance.supervisor.stop):
            instance.start()
            record = run_test(project.path, spec, TestSettings.of(project.loop(LOOP)), lambda: False)
            result = gains_from(spec, record, "robust", {}, None)
            out.print()
            show_result(spec, result, None, out)

            span = WATCH_PERIODS * (result.pu or record.duration)
            out.print(f"\nIn auto on these gains, the output may move between 0 and 100 %. Setpoint {SETPOINT:g} °C:")
            instance.change(LOOP, "the demo", gains=asdict(result.gains), mode="auto")
            instance.change(LOOP, "the demo", setpoint=SETPOINT)
            _watch(instance, span)
            out.print(f"The door opens, which takes as much heat as {-LOAD:g} % of output gives:")
            oven.load = LOAD
            _watch(instance, span)
        check_end(instance.supervisor.ended)
        out.print(f"Stopped. The output is at its safe value, {oven.output:g} %\n")
    report_result(report, spec, result, None)
    out.print("For a device of your own, begin with `loopwright init`")


def _configure(path: Path, port: int) -> Path:
    import tomlkit

    starter = resources.files("loopwright.config").joinpath("starter.toml").read_text("utf-8")
    config = tomlkit.parse(starter).unwrap()
    config["links"]["plc"] |= {"port": port, "timeout": 1.0}  # the PLC shares a process with the fit
    config["loops"][LOOP] |= {"sample_time": SAMPLE_TIME, "setpoint": START_PV}
    config["history"] = {"interval": 0.1}
    path.write_text(tomlkit.dumps(config), "utf-8")
    return path


def _watch(instance: "Instance", seconds: float) -> None:
    start = time.monotonic()
    for line in range(1, LINES + 1):
        time.sleep(max(start + seconds * (line / LINES) ** 2 - time.monotonic(), 0))  # more lines while it moves
        now = instance.loop_status(LOOP)
        if now["trip"]:
            raise JobError(f"{LOOP}: tripped: {now['trip']['text']}")
        out.print(f"  {time.monotonic() - start:4.1f} s   PV {now['pv']:5.1f} °C   output {now['output']:5.1f} %")
