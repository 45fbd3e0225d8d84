"""Writing the safe outputs over new connections, when the scans could not do it themselves."""

import threading
import time
from collections.abc import Mapping

from loopwright.engine.assembly import Engine
from loopwright.engine.links import build_links
from loopwright.engine.scanner import Scanner
from loopwright.engine.spec import Spec
from loopwright.engine.unblocked import unblocked_printing

KEEP_TRYING = 1.0  # long enough for a port to be let go of, or a PLC to notice that our old connection is gone
GIVE_UP = 5.0  # an attempt that is under way may have to wait for a board to boot
PAUSE = 0.05


def rescue(spec: Spec, outputs: Mapping[str, float | None]) -> dict[str, str]:
    """Write each named loop's output, all lines at once. Returns the loops for which that failed, with the cause."""
    unsafe = {
        name: "its link did not answer"
        for name, value in outputs.items()
        if value is not None and not isinstance(spec.loops[name].output, str)
    }
    if not unsafe:
        return {}
    with unblocked_printing():
        _write(Engine(spec, build_links(spec), start_job=lambda job: job()), outputs, unsafe)
    return dict(unsafe)


def _write(engine: Engine, outputs: Mapping[str, float | None], unsafe: dict[str, str]) -> None:
    """Each loop leaves `unsafe` as its output is confirmed."""
    start = time.monotonic()

    def serve(scanner: Scanner, names: list[str]) -> None:
        while names:
            failed = scanner.finish({name: outputs[name] for name in names}, time.monotonic())
            for name in set(names) - failed.keys():
                del unsafe[name]
            unsafe.update(failed)
            names = list(failed) if time.monotonic() - start < KEEP_TRYING else []
            time.sleep(PAUSE if names else 0)
        scanner.line.close()

    threads = [
        threading.Thread(target=serve, args=(scanner, names), daemon=True)
        for scanner in engine.scanners.values()
        if (names := [loop.spec.name for loop in scanner.loops if loop.spec.name in unsafe])
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(start + GIVE_UP - time.monotonic(), 0))
