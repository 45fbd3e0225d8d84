"""Which column is the time, the output and the PV. A column is chosen by its name only when no other could be meant."""

import re
import unicodedata
from dataclasses import dataclass

from loopwright.errors import InputError
from loopwright.recordings.options import ReadOptions, quoted

_CERTAIN, _LIKELY, _POSSIBLE = 3, 2, 1
_WORDS = {
    "time": {
        _CERTAIN: "time timestamp datetime zeit zeitstempel uhrzeit temps tiempo tempo tijd czas время elapsed epoch",
        _LIKELY: "date datum fecha hora heure millis",
    },
    "op": {
        _CERTAIN: "op out output mv co stellgröße stellgrösse stellwert",
        _LIKELY: "u q heater valve power pwm duty ausgang heizung ventil leistung",
    },
    "pv": {
        _CERTAIN: "pv meas measured measurement istwert regelgröße",
        _LIKELY: "y temp temperature température temperatur temperatura level flow pressure ph druck температура",
    },
}
_TIME_ALONE = {"t", "s", "sec", "secs", "seconds", "ms", "milliseconds", "minutes", "hours"}
_SETPOINT = {"sp", "spt", "setpoint", "set", "target", "ref", "sollwert", "error", "status", "quality", "mode"}
_MISSING = {
    "time": "--time COLUMN, or --interval SECONDS if there is no time column",
    "op": "--op COLUMN for the controller's output, or --step SIZE if there is no such column",
    "pv": "--pv COLUMN for the measurement",
}
_LISTED = 60  # a screenful


@dataclass(frozen=True)
class Column:
    number: int  # from 1
    name: str
    unit: str
    example: str
    stamps: bool  # holds dates or clock times
    wordy: bool  # holds text

    def __str__(self) -> str:
        return f"column {self.number} {quoted(self.name)}" if self.name else f"column {self.number}"


def words(name: str) -> list[str]:
    """The words of a name such as "oven.heaterOut_2", in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def roles(name: str) -> dict[str, int]:
    """What a column of this name may be, and how surely."""
    bare = re.sub(r"[(\[].*", "", name).strip()
    said = set(words(bare))
    if said & _SETPOINT:
        return {}
    found = {role: rank for role, ranks in _WORDS.items() for rank in sorted(ranks) if said & set(ranks[rank].split())}
    if "op" in found and "pv" in found and not re.search(r"[.:/](op|out|output|mv|co)$", bare.lower()):
        # "Temp out" and "PV mV" are measurements, unlike the tag "Temp.OUT".
        del found["op"]
        found["pv"] = min(found["pv"], _LIKELY) if "pv" not in said else _CERTAIN
    elif "op" in found:
        found.pop("pv", None)
    if re.fullmatch(r"[Tt][ _]?\d+|T", bare):
        found["pv"] = _LIKELY
    if said and said <= _TIME_ALONE and not re.search(r"\d", bare):
        found["time"] = _POSSIBLE if bare == "T" else _LIKELY
    return found


def choose(columns: list[Column], options: ReadOptions) -> dict[str, Column]:
    """The columns under "time", "op" and "pv", except where an option stands in; "date" if the date is apart."""
    asked = {"time": options.time, "op": options.op, "pv": options.pv}
    if options.interval is not None:
        del asked["time"]
    if options.step is not None:
        del asked["op"]
    chosen = {role: _named(columns, role, name) for role, name in asked.items() if name is not None}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"--time, --op and --pv must be different columns. {_listing(columns)}")
    for role in asked:
        free = [column for column in columns if column not in chosen.values() and not column.wordy]
        if role not in chosen and (found := _time(free) if role == "time" else _signal(role, free, columns, chosen)):
            chosen[role] = found
    if missing := [role for role in asked if role not in chosen]:
        flags = "".join(f"\n  {_MISSING[role]}" for role in missing)
        raise InputError(f"the names do not make clear which columns to use. Give{flags}\n{_listing(columns)}")
    dates = [column for column in columns if column.stamps and ":" not in column.example]
    if "time" in chosen and len(dates) == 1 and re.match(r"\d+:", chosen["time"].example):
        chosen["date"] = dates[0]
    return chosen


def _named(columns: list[Column], role: str, name: str) -> Column:
    if re.fullmatch(r"[0-9]{1,9}", name.strip()):
        if not 1 <= int(name) <= len(columns):
            raise InputError(f"--{role}: there is no column {name}; they count from 1. {_listing(columns)}")
        return columns[int(name) - 1]
    name = " ".join(unicodedata.normalize("NFKC", name).split())
    for spelling in (str, _loose, lambda text: _loose(re.sub(r"[(\[].*", "", text))):
        found = [column for column in columns if column.name and spelling(column.name) in (name, _loose(name))]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"--{role}: several columns are called {quoted(name)}; give a number. {_listing(columns)}")
    raise InputError(f"--{role}: there is no column {quoted(name)}. {_listing(columns)}")


def _loose(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold()


def _surest(role: str, columns: list[Column]) -> list[Column]:
    ranks = [roles(column.name).get(role, 0) for column in columns]
    return [column for column, rank in zip(columns, ranks, strict=True) if rank and rank == max(ranks)]


def _time(columns: list[Column]) -> Column | None:
    clocks = [column for column in columns if column.stamps and ":" in column.example]
    found = clocks or _surest("time", columns) or [column for column in columns if column.stamps]
    return found[0] if len(found) == 1 else None


def _signal(role: str, free: list[Column], columns: list[Column], chosen: dict[str, Column]) -> Column | None:
    found = _surest(role, [column for column in free if not column.stamps])
    if role == "op" and "pv" not in chosen and any(words(column.name) == ["input"] for column in columns):
        return None  # a controller's output is the process's input, and files are written from either side
    other = chosen.get("pv" if role == "op" else "op")
    if len(found) > 1 and other and (digits := re.findall(r"\d+", other.name)):
        found = [column for column in found if re.findall(r"\d+", column.name) == digits]  # Q1 goes with T1
    return found[0] if len(found) == 1 else None


def _listing(columns: list[Column]) -> str:
    shown = [column for column in columns if column.name or column.example]
    names = [quoted(column.name) if column.name else "(no name)" for column in shown[:_LISTED]]
    lines = [
        f"\n  {column.number:3}  {name:{max(map(len, names))}}  {quoted(column.example)[1:-1]}".rstrip()
        for column, name in zip(shown, names, strict=False)
    ]
    more = f"\n  and {len(shown) - _LISTED} more" if len(shown) > _LISTED else ""
    return f"The columns, by number or name, and a value of each:{''.join(lines)}{more}"
