"""Reading road networks in the TNTP format of *Transportation Networks for Research*."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch_vi._utils.text import read_text

MOST_BYTES = 2**28

Path = str | os.PathLike[str]

_COLUMNS = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power")
_TOLL = 8  # the column, after the speed limit


class Link(NamedTuple):
    tail: int
    head: int
    capacity: float
    length: float
    free_flow_time: float
    b: float
    power: float
    toll: float
    place: str
    """The file and line, for messages."""


class Trip(NamedTuple):
    origin: int
    destination: int
    demand: float
    place: str


def read_network(path: Path) -> tuple[list[Link], int]:
    """The links in file order, and the first node that a route may pass through."""
    metadata: dict[str, str] = {}
    links = []
    for place, line in _lines(path, metadata):
        if line.lower().startswith("origin"):
            raise ValueError(f"{place}: this is a file of trips. Give the network first")
        for record in filter(str.strip, line.split(";")):
            links.append(_link(record.split(), place))
    if not links:
        raise ValueError(f"{path} has no links")
    declared = _declared(metadata, "NUMBER OF LINKS", path, default=len(links))
    if declared != len(links):
        raise ValueError(f"{path} declares {declared:,.0f} links, but has {len(links):,}")
    return links, int(_declared(metadata, "FIRST THRU NODE", path, default=1))


def read_trips(path: Path) -> list[Trip]:
    metadata: dict[str, str] = {}
    trips, origin = [], None
    for place, line in _lines(path, metadata):
        if heading := re.match(r"origin\s*(\S*)(.*)", line, re.IGNORECASE):
            origin, line = _node("the origin", heading[1], place), heading[2]
        elif origin is None:
            raise ValueError(
                f"{place}: expected 'Origin', but found {line[:40]!r}. Are these trips?"
            )
        words = line.replace(":", " : ").replace(";", " ").split()
        if len(words) % 3 or words[1::3] != [":"] * (len(words) // 3):
            raise ValueError(f"{place}: expected 'destination : trips;', but found {line[:60]!r}")
        for destination, demand in zip(words[::3], words[2::3], strict=True):
            end = _node("a destination", destination, place)
            trips.append(Trip(origin, end, _number("a number of trips", demand, place), place))
    if origin is None:
        raise ValueError(f"{path} has no line that begins with 'Origin'")
    total = math.fsum(trip.demand for trip in trips)
    declared = _declared(metadata, "TOTAL OD FLOW", path, default=total)
    if abs(total - declared) > 0.5 + 1e-3 * declared:  # files round their total
        warnings.warn(
            f"{path} declares a <TOTAL OD FLOW> of {declared:,.1f}, but its trips add up to "
            f"{total:,.1f}. Is the file whole?",
            stacklevel=3,
        )
    return trips


def holds_trips(path: Path) -> bool:
    return any(line.lower().startswith("origin") for _, line in _lines(path, {}))


def _lines(path: Path, metadata: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Each line of data with its place. Lines such as `<KEY> value` go into `metadata`."""
    for number, line in enumerate(read_text(path, most_bytes=MOST_BYTES).lines, start=1):
        line = line.partition("~")[0].strip()
        if tag := re.match(r"<([^>]*)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].strip()
        elif line:
            yield f"{path}, line {number}", line


def _declared(metadata: dict[str, str], key: str, path: Path, *, default: float) -> float:
    return _number(f"<{key}>", metadata[key], str(path)) if key in metadata else default


def _link(cells: list[str], place: str) -> Link:
    if len(cells) < len(_COLUMNS):
        raise ValueError(
            f"{place}: a link needs {', '.join(_COLUMNS)}, but the line has {len(cells)} values"
        )
    tail, head = (_node(_COLUMNS[i], cells[i], place) for i in (0, 1))
    capacity, length, time, b, power = (_number(_COLUMNS[i], cells[i], place) for i in range(2, 7))
    toll = _number("toll", cells[_TOLL], place) if len(cells) > _TOLL else 0.0
    return Link(tail, head, capacity, length, time, b, power, toll, place)


def _number(name: str, text: str, place: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{place}: {name} must be a finite number, but is {text[:40]!r}")
    return value


def _node(name: str, text: str, place: str) -> int:
    value = _number(name, text, place)
    if not (value.is_integer() and 0 <= value < 2**53):
        raise ValueError(f"{place}: {name} must be the number of a node, but is {text[:40]!r}")
    return int(value)


def links_from(rows: Iterable[Any]) -> list[Link]:
    """From rows of (from, to, capacity, free_flow_time, b, power)."""
    links = [_link([*c[:3], "0", *c[3:]], place) for place, c in _cells("link", rows, 6)]
    if not links:
        raise ValueError("the network has no links")
    return links


def trips_from(rows: Iterable[Any]) -> list[Trip]:
    return [
        Trip(_node("origin", a, at), _node("destination", b, at), _number("trips", n, at), at)
        for at, (a, b, n) in _cells("trip", rows, 3)
    ]


def _cells(kind: str, rows: Iterable[Any], count: int) -> Iterator[tuple[str, list[str]]]:
    for index, row in enumerate(rows):
        if len(row) != count:
            raise ValueError(f"{kind} {index} must have {count} numbers, but has {len(row)}")
        yield f"{kind} {index}", [repr(float(cell)) for cell in row]
