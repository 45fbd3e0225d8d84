"""The end of a run. `Shutdown` alone knows why the loops stop, what each output is left at, and which are not there.

It goes in three steps, and each covers a failure of the one before:

1. Each line's pacer writes the last outputs of that line.
2. The service process hears how that went, kills the control process, and writes those that are left (`rescue`).
3. If the service is dead or suspended and so does not, the control process writes them itself, and saves the trips
   that the service may not have heard of. A scan that is only slow may send an old output after that, so it is
   waited for, and the outputs are written once more.

In the middle of a reload, steps 2 and 3 write every output of both configurations.
"""

import math
import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from time import monotonic

from loopwright.engine.assembly import Engine
from loopwright.engine.hang_watch import stall_limits
from loopwright.engine.messages import Ended
from loopwright.engine.reload import Reload
from loopwright.engine.rescue import PAUSE, REPEAT_EVERY, longest_write, rescue
from loopwright.engine.scanner import Scanner
from loopwright.engine.state_file import StateFile
from loopwright.engine.trip_keeper import trips_of
from loopwright_bridge.waiting import sleep_until

STOP_WAIT = 0.6  # for a scan in progress and one write, at the usual time-outs; after that a rescue takes over
STOP_PAUSES = 3  # and for so many of a link's pauses, which a rescue would have to keep too
SERVICE_WAIT = 0.3  # a service that is listening ends this process well within it


class Shutdown:
    """Any thread or signal handler may `request` it. Pacers call `finish_line`, and the main thread the rest."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._requests: SimpleQueue[tuple[str, bool] | None] = SimpleQueue()
        self._changed = threading.Condition()  # guards the fields below
        self._request: tuple[str, bool] | None = None
        self._scanning: set[Scanner] = set()
        self._unwritten: set[Scanner] = set()  # those of them that have not yet tried their last outputs
        self._slow: set[Scanner] = set()  # those that were still unwritten after step 1, and do not hang
        self._unsafe: dict[str, str] = {}
        self.reload: Reload | None = None  # while one is being applied

    def request(self, cause: str, restore: bool = False) -> None:
        """The first one counts. `cause` is empty for an ordinary stop; `restore` leaves outputs as they were found."""
        self._requests.put((cause, restore))

    def wake(self) -> None:
        """End the main thread's `wait` early."""
        self._requests.put(None)

    def wait(self, seconds: float) -> bool:
        """True once a stop has been requested."""
        try:
            request = self._requests.get(timeout=seconds)
            while request is None:
                request = self._requests.get_nowait()
        except Empty:
            return self._request is not None
        with self._changed:
            self._request = self._request or request
        return True

    def expect(self, scanner: Scanner) -> None:
        """This line is about to be scanned, so from now on its outputs have to be made safe."""
        with self._changed:
            self._scanning.add(scanner)
            self._unwritten.add(scanner)

    def excuse(self, scanner: Scanner) -> None:
        """It has ended, or a reload has given its outputs to another."""
        with self._changed:
            self._scanning.discard(scanner)
            self._unwritten.discard(scanner)
            self._changed.notify_all()

    def finish_line(self, scanner: Scanner, failure: str = "") -> None:
        """The last thing that a pacer does, whether it was told to stop or has failed."""
        if failure:
            self.request(failure)
        with self._changed:
            restore = not failure and self._request is not None and self._request[1]
        outputs = {
            loop.spec.name: loop.found if restore and not loop.trip and not math.isnan(loop.found) else loop.fallback
            for loop in scanner.loops
        }
        unsafe = self._write_last(scanner, outputs)
        for loop in scanner.loops:
            loop.end_test("the program is stopping")
        with self._changed:
            self._unwritten.discard(scanner)
            self._unsafe |= unsafe
        scanner.line.end()
        self.excuse(scanner)

    def _write_last(self, scanner: Scanner, outputs: dict[str, float | None]) -> dict[str, str]:
        """Only this connection can learn when a slow write is over, so it waits for that rather than be replaced.

        While a write from an earlier connection may still land, the outputs are written again and again.
        """
        line, until = scanner.line, monotonic() + longest_write(self._engine.spec, scanner)
        while (unsafe := scanner.finish(outputs, monotonic())) and monotonic() < until:
            if not (line.up and any(device.fault for device in line.devices)):
                break
            sleep_until(monotonic() + PAUSE)
        while not unsafe and any(monotonic() < device.backlog.unsettled_until for device in line.devices):
            sleep_until(monotonic() + REPEAT_EVERY)
            unsafe = scanner.finish(outputs, monotonic())
        return unsafe

    def stop_scans(self, stop: Callable[[], None], hung: Sequence[Scanner], report: Callable[[], None]) -> Ended:
        """Step 1. `stop` tells every line to finish. The `hung` lines are not waited for.

        `report` is called now and then, or the service would take a long wait for a hang.
        """
        self.request("the control process failed")  # in case nobody has given a cause
        self.wait(0)
        stop()
        longer = (STOP_PAUSES * link.pause + link.longest_write for link in self._engine.spec.links.values())
        give_up = monotonic() + STOP_WAIT + max(longer)
        with self._changed:
            while self._scanning.difference(hung) and (left := give_up - monotonic()) > 0:
                self._changed.wait(min(left, STOP_WAIT / 2))
                report()
            assert self._request
            self._slow = self._unwritten.difference(hung)
            late = {loop.spec.name: "its scan did not stop in time" for each in self._unwritten for loop in each.loops}
            return Ended(self._request[0], late | self._unsafe)

    def stand_in_for_service(self, ended: Ended, service_gone: threading.Event) -> dict[str, str]:
        """Step 3. Returns the loops that are still not safe, with the cause."""
        reload, spec, loops = self.reload, self._engine.spec, self._engine.loops
        trips = trips_of(self._engine) | (trips_of(reload.successor) if reload else {})
        if ended.unsafe or trips or reload:
            service_gone.wait(SERVICE_WAIT)

        def write() -> dict[str, str]:
            return reload.rescue() if reload else rescue(spec, {name: loops[name].fallback for name in ended.unsafe})

        unsafe = write()
        if trips and spec.state_file:
            StateFile(spec.state_file).add_trips(trips)
        if not self._slow:
            return unsafe
        # Such a scan may have held the port, or sent an old output and then been handed over without a last write.
        longest = max(stall_limits(spec).values())
        with self._changed:
            self._changed.wait_for(lambda: self._slow.isdisjoint(self._unwritten), longest)
        return write()
