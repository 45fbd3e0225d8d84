"""What a reload has to renew, from comparing two specifications."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Self

from loopwright.engine.spec import LinkSpec, LoopSpec, Signal, Spec

# The settings that say how a device is spoken to. A link with any other setting changed may lead to another device.
MANNERS = {
    *("pause", "connect_delay", "max_gap", "write_function", "watchdog", "keepalive", "longest_write"),
    *("baudrate", "bytesize", "parity", "stopbits", "rts", "local_echo", "username", "password"),
}
# Likewise the fields of an output's point that say how a write is checked, and not where it goes.
CHECKS = {"limits", "tolerance", "source", "changes_only"}


@dataclass(frozen=True)
class Changes:
    """Each field holds names, from either specification. Whatever is not named runs on untouched."""

    renamed: dict[str, list[str]]  # for a loop that is added or moved, the others that have left its output to it
    links: frozenset[str]  # to be closed, opened, or both
    same_devices: frozenset[str]  # the links that lead where they led before
    loops: frozenset[str]  # to be removed, added, or replaced
    carried: frozenset[str]  # of those, the ones whose output goes where it went, so that they carry on from it
    anew: frozenset[str]  # and the others, which stop at their safe values, start as at a start, or both
    setpoints: frozenset[str]  # the loops whose configured setpoint has changed
    lines: frozenset[str]  # whose scans have to be planned anew

    @classmethod
    def between(cls, old: Spec, new: Spec) -> Self:
        links = _differing(
            *({name: _link_shape(link, spec) for name, link in spec.links.items()} for spec in (old, new))
        )
        links = _spread(links, [{link.name for link in group} for spec in (old, new) for group in spec.connections()])
        same_devices = {
            name for name, link in new.links.items() if name in old.links and _device(link) == _device(old.links[name])
        }
        every = [(spec, loop) for spec in (old, new) for loop in spec.loops.values()]
        loops = _differing(*({name: shape(loop) for name, loop in spec.loops.items()} for spec in (old, new)))
        loops |= {loop.name for _, loop in every if loop.links & links}
        # The loops of a cascade or an override refer to each other, so they are replaced together.
        loops = _spread(loops, [{loop.name, loop.output} for _, loop in every if isinstance(loop.output, str)])
        kept = loops & old.loops.keys() & new.loops.keys()
        carried = {
            name
            for name in kept
            if [*map(_place, old.chain(name))] == [*map(_place, chain := new.chain(name))]
            and isinstance(output := chain[-1].output, Signal)
            and output.link in same_devices
        }
        setpoints = {name for name in kept if old.loops[name].setpoint != new.loops[name].setpoint}
        lines = {spec.links[link].line for spec, loop in every if loop.name in loops for link in loop.links}
        lines |= {spec.links[link].line for spec in (old, new) for link in links & spec.links.keys()}
        renamed = _renamed(old, new, loops - carried)
        return cls(renamed, *map(frozenset, (links, same_devices, loops, carried, loops - carried, setpoints, lines)))

    def part_of(self, new: Spec) -> Spec:
        """All of it that the control process needs. No scan runs while that is unpickled, or searched for garbage."""
        links = {name: link for name, link in new.links.items() if name in self.links}
        return replace(new, links=links, loops={name: loop for name, loop in new.loops.items() if name in self.loops})

    def applied(self, old: Spec, part: Spec) -> Spec:
        """The new specification, from the old one and `part_of` the new."""
        links = {name: link for name, link in old.links.items() if name not in self.links}
        loops = {name: loop for name, loop in old.loops.items() if name not in self.loops}
        return replace(part, links=links | part.links, loops=loops | part.loops)


def with_lines_of(old: Spec, new: Spec) -> Spec:
    """`new`, with the ports that `old` has on the lines that they have there.

    A line is named after the device that its port leads to, which can change when an adapter is plugged in again.
    """
    earlier = {(link.type, _port(link)): link.line for link in old.links.values() if isinstance(_port(link), str)}
    names: dict[str, str] = {}
    for link in new.links.values():
        if (line := earlier.get((link.type, _port(link)))) and line not in names.values():
            names.setdefault(link.line, line)
    taken = set(names.values())
    for link in new.links.values():
        line = link.line
        while link.line not in names and line in taken:  # another adapter may now have the name that one of those had
            line += "'"
        names.setdefault(link.line, line)
    return replace(new, links={name: replace(link, line=names[link.line]) for name, link in new.links.items()})


def shape(value: Any) -> Any:
    """Something that is equal for equal contents. Points themselves are equal only when they are the same object."""
    if is_dataclass(value):
        return type(value), *(shape(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, dict):
        return {shape(key): shape(item) for key, item in value.items()}
    return tuple(map(shape, value)) if isinstance(value, list | tuple) else value


def _port(link: LinkSpec) -> object:
    return link.settings.get("port")


def _differing(old: dict[str, Any], new: dict[str, Any]) -> set[str]:
    return {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}


def _spread(names: set[str], groups: list[set[str]]) -> set[str]:
    """With every group that holds one of them, and so on."""
    while more := {name for group in groups if group & names for name in group} - names:
        names = names | more
    return names


def _link_shape(link: LinkSpec, spec: Spec) -> Any:
    return shape(replace(link, warnings=())), spec.is_in_the_way(link)


def _device(link: LinkSpec) -> Any:
    return link.type, link.line, shape({key: value for key, value in link.settings.items() if key not in MANNERS})


def _place(loop: LoopSpec) -> Hashable:
    """Where its output goes, and what a value means there. The limits of an on/off output are its scale."""
    if isinstance(loop.output, str):
        return loop.output, loop.select
    if loop.split:
        return loop.split.opposite, *map(_place, loop.outputs.values())
    signal = loop.output
    point = tuple(shape(value) for key, value in vars(signal.point).items() if key not in CHECKS)
    return signal.link, point, signal.scale, signal.offset, loop.pulses and loop.output_limits


def _renamed(old: Spec, new: Spec, anew: set[str]) -> dict[str, list[str]]:
    """Names may be swapped or passed along, and several overrides of one loop have the same role."""
    before, after = ({name: _roles(spec, name) for name in spec.loops if name in anew} for spec in (old, new))
    left: dict[Hashable, set[str]] = {}
    for name, roles in before.items():
        for role in roles - after.get(name, set()):
            left.setdefault(role, set()).add(name)
    earlier = {
        name: {was for role in roles - before.get(name, set()) for was in left.get(role, ())}
        for name, roles in after.items()
    }
    return {name: sorted(names) for name, names in earlier.items() if names}


def _roles(spec: Spec, name: str) -> set[Hashable]:
    """The point that a loop drives in the end, and how: itself, as an outer loop, or as an override.

    The device is known both by its link's name and by where that leads, since either may change with the loop's name.
    """
    output = (chain := spec.chain(name))[-1].output
    assert isinstance(output, Signal)
    kind, _, address = _device(spec.links[output.link])
    devices = output.link, (kind, repr(address))
    return {(device, str(output.point), *(loop.select for loop in chain)) for device in devices}
