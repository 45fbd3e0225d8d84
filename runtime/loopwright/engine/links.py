"""Making the links that a specification names. Each kind's folder is imported only when it is used."""

import io
import pickle
from collections.abc import Callable, Collection
from importlib import import_module
from typing import Any

from loopwright.engine.spec import LinkSpec, Spec
from loopwright.engine.usage import Usage
from loopwright_bridge import Link, Point


def build_links(spec: Spec, names: Collection[str] | None = None) -> dict[str, Link]:
    """New links, not yet open: all, or the named ones with those that share their connections."""
    links: dict[str, Link] = {}
    for sharing in spec.connections():
        if names is None or any(link.name in names for link in sharing):
            links |= build_connection(sharing, spec)
    return {name: links[name] for name in spec.links if name in links}


def build_connection(sharing: list[LinkSpec], spec: Spec) -> dict[str, Link]:
    kind = import_module(f"loopwright.links.{sharing[0].type.partition('-')[0]}")
    links: dict[str, Link] = kind.build(sharing, spec)
    return links


def notices(link: Link) -> list[str]:
    """The list in which one of our own links leaves what its user should be told. Whoever tells it empties it."""
    return getattr(link, "notices", []) if _is_ours(link) else []


def heard(link: Link) -> dict[Any, Any]:
    """Where one of our own links keeps what its devices have sent unasked. A link that replaces it takes that over."""
    return getattr(link, "heard", {}) if _is_ours(link) else {}


def follower(link: Link) -> Callable[[Usage], None] | None:
    """The method by which one of our own links takes another `Usage`, if it was made with one."""
    return getattr(link, "follow", None) if _is_ours(link) else None


def _is_ours(link: Link) -> bool:
    return type(link).__module__.startswith(("loopwright_bridge.", "loopwright.links.", "loopwright.engine."))


def is_network(link: LinkSpec) -> bool:
    """Whether it is one of our links on a plain TCP connection, all of whose waits let other tasks run."""
    return link.multiplexed


def points_in(spec: Spec) -> list[Point]:
    """Every point that it names, wherever that is."""
    found: dict[Point, None] = {}

    class Finder(pickle.Pickler):
        def persistent_id(self, each: object) -> None:
            if isinstance(each, Point):
                found[each] = None

    Finder(io.BytesIO()).dump(spec)
    return list(found)
