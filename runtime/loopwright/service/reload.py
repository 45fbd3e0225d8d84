"""The service's part in a reload: what the file now asks for, whether that can be done, and what it will do."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from loopwright.config.schema import Config
from loopwright.engine.changes import Changes, with_lines_of
from loopwright.engine.links import build_links
from loopwright.engine.spec import LoopSpec, Spec
from loopwright.engine.words import amount, between, place, safe_words
from loopwright.errors import JobError
from loopwright.service.differences import differences
from loopwright.service.live import Live, LiveLoop
from loopwright.service.notices import gain_warnings, gaps
from loopwright.service.project import Project
from loopwright.service.recipients import Recipient, recipients
from loopwright.store.memory import Memory

NAMED = 20  # in one line of words


@dataclass(frozen=True)
class ReloadPlan:
    config: Config  # as the file is now
    tables: dict[str, Any]
    spec: Spec  # to be run
    changes: Changes
    recipients: list[Recipient]
    differences: list[str]
    effects: list[str]
    warnings: list[str]

    @property
    def summary(self) -> str:
        return _some(self.differences, "; ") or "a link leads elsewhere"

    @property
    def renamings(self) -> list[tuple[str, str]]:
        """Each new name, with an earlier one."""
        return [(name, was) for name, earlier in self.changes.renamed.items() for was in earlier]

    @classmethod
    def make(cls, running: Project, spec: Spec, live: Live, memory: Memory) -> Self:
        """It changes nothing. Raises InputError for a mistake in the file, and JobError for what needs a restart."""
        old, (new, tables) = running.config, running.reread()
        for key, same in (
            ("realtime", old.realtime == new.realtime),
            ("history.path", old.history.path == new.history.path),
        ):
            if not same:
                raise JobError(f"{running.path}: {key} can change only at a start; restart, or take that edit back")
        before = replace(spec, loops={name: _in_use(loop, live.loops[name]) for name, loop in old.spec.loops.items()})
        after = with_lines_of(before, replace(new.spec, state_file=spec.state_file))
        changes, spec = Changes.between(before, after), memory.resumed(after)
        # As at a start, and so that a rescue has nothing to import. One of ours may lack a library for a new point.
        build_links(spec, changes.links | {name for name, link in spec.links.items() if link.type != "custom"})
        said = list(differences(running.tables or {}, tables))
        known = set(gaps(old.spec))
        warnings = [gap for gap in gaps(new.spec) if gap not in known] + list(_lost_setpoints(spec, live, changes))
        for loop in (loop for name, loop in spec.loops.items() if name in changes.loops):
            warnings += gain_warnings(loop, loop.parameters)
        return cls(new, tables, spec, changes, recipients(new.notify), said, _effects(before, spec, changes), warnings)


def _some(items: list[str], joint: str) -> str:
    return joint.join(items[:NAMED]) + (f" and {len(items) - NAMED} more" if items[NAMED:] else "")


def _in_use(configured: LoopSpec, loop: LiveLoop) -> LoopSpec:
    """With the gains that have been set and saved since the file was loaded."""
    return replace(configured, **vars(parameters)) if (parameters := loop.status.parameters) else configured


def _lost_setpoints(new: Spec, live: Live, changes: Changes) -> Iterator[str]:
    """A setpoint moves although the file's has not been edited, when new limits rule out the one in force."""
    for name in sorted((changes.loops - changes.setpoints) & live.loops.keys() & new.loops.keys()):
        loop, status, (low, high) = new.loops[name], live.loops[name].status, new.loops[name].setpoint_range
        given = live.loops[name].follows or loop.remote_setpoint or name in new.outer_loops or status.program
        if not given and (status.setpoint < low or status.setpoint > high):
            instead = "the PV" if loop.setpoint is None else amount(loop.setpoint, loop.unit)
            was = amount(status.setpoint, loop.unit)
            yield f"{name}: its setpoint of {was} is outside the new limits, so it has been set to {instead}"


def _effects(old: Spec, new: Spec, changes: Changes) -> list[str]:
    lines = []
    for name in (name for name in old.loops | new.loops if name in changes.anew):
        steps = []
        if gone := old.loops.get(name):
            steps += [f"its output ({place(each.output)}) {safe_words(each)}" for each in gone.outputs.values()]
        if come := new.loops.get(name):
            outputs = come.outputs.values() or [come]
            steps += [f"it drives {place(each.output)} {between(each, each.output_limits)}" for each in outputs]
        what = "moved" if gone and come else "added" if come else "removed"
        lines.append(f"{name} is {what}" + (f": {', and then '.join(steps)}" if steps else ""))
    reconnected = changes.links & old.links.keys() & new.links.keys()
    for words, names in (("Connected anew", reconnected), ("Carrying on without a bump", changes.carried)):
        if names:
            lines.append(f"{words}: {_some(sorted(names), ', ')}")
    return [*lines, f"Loops that are not touched: {len(new.loops.keys() - changes.loops)}"]
