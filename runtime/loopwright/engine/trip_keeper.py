"""Saving trips from the control process, for when the service is suspended and then both lose their power."""

from time import sleep

from loopwright.engine.assembly import Engine
from loopwright.engine.spec import Trip
from loopwright.engine.state_file import StateFile

SERVICE_TIME = 1.0  # a service that is running has saved a trip well within this


def trips_of(engine: Engine) -> dict[str, Trip]:
    return {name: trip for name, loop in engine.loops.items() if (trip := loop.trip)}


def keep_trips(engine: Engine) -> None:
    """It waits on the disk, so it needs a thread of its own. It looks into the file once for each trip."""
    seen: dict[str, Trip] = {}
    kept: dict[str, Trip] = {}
    while engine.spec.state_file:
        sleep(SERVICE_TIME)
        trips = trips_of(engine)
        lasting = {name: trip for name, trip in trips.items() if seen.get(name) is trip}
        if any(kept.get(name) is not trip for name, trip in lasting.items()):
            StateFile(engine.spec.state_file).add_trips(lasting)
        seen, kept = trips, lasting
