"""Reading road networks in the TNTP format of *Transportation Networks for Research*."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch_vi._utils.text import read_text
from torch_vi.games.traffic import tntp_rows
from torch_vi.games.traffic.tntp_header import OPTIONAL, Header, find_header

MOST_BYTES = 2**28

_INFINITE = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)

Path = str | os.PathLike[str]


class Link(NamedTuple):
    tail: int
    head: int
    capacity: float
    length: float
    free_flow_time: float
    """Infinite for a link that is closed."""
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


def read_network(path: Path, toll_factor: float, distance_factor: float) -> tuple[list[Link], int]:
    """The links in file order, and the first node that a route may pass through.

    It warns where the user's factors do not go with the file.
    """
    metadata: dict[str, str] = {}
    comments: list[tuple[str, str]] = []
    records, header = [], None
    for place, line in _lines(path, metadata, comments):
        if line.lower().startswith("origin"):
            raise ValueError(f"{place}: this is a file of trips. Give the network first")
        header = header or find_header(comments)
        records += [(place, record) for record in tntp_rows.records(line)]
    if not (records and header):
        raise ValueError(f"{path} has no links")
    rows = zip(tntp_rows.cut(records, header), records, strict=True)
    links = [_link(cells, place, header) for cells, (place, _) in rows]
    declared = _declared(metadata, "NUMBER OF LINKS", path, default=len(links))
    if declared != len(links):
        raise ValueError(f"{path} declares {declared:,.0f} links, but has {len(links):,}")
    for name, column, factor in (
        ("toll", "toll", toll_factor),
        ("distance", "length", distance_factor),
    ):
        key, doubt = f"{name.upper()} FACTOR", None
        if factor and column not in header.columns:
            doubt = f"has no column named {column}, so the {name} factor has no effect"
        elif not factor and re.search("[1-9]", metadata.get(key, "")):
            doubt = f"declares a <{key}>, which is not applied unless you give the {name} factor"
        if doubt:
            warnings.warn(f"{path} {doubt}.", stacklevel=3)
    return links, int(_declared(metadata, "FIRST THRU NODE", path, default=1))


def read_trips(path: Path) -> list[Trip]:
    metadata: dict[str, str] = {}
    trips, origin = [], None
    for place, line in _lines(path, metadata, []):
        if heading := re.match(r"origin\s*(\S*)(.*)", line, re.IGNORECASE):
            origin, line = _node("the origin", heading[1], place), heading[2]
        elif origin is None:
            raise ValueError(
                f"{place}: expected 'Origin', but found {line[:40]!r}. Are these trips?"
            )
        for destination, demand in _entries(line, place):
            end = _node("a destination", destination, place)
            trips.append(Trip(origin, end, _number("a number of trips", demand, place), place))
    if origin is None:
        raise ValueError(f"{path} has no line that begins with 'Origin'")
    total = sum(trip.demand for trip in trips)
    declared = _declared(metadata, "TOTAL OD FLOW", path, default=total)
    if abs(total - declared) > 0.5 + 1e-3 * declared:  # files round their total
        warnings.warn(
            f"{path} declares a <TOTAL OD FLOW> of {declared:,.1f}, but its trips add up to "
            f"{total:,.1f}. Is the file whole?",
            stacklevel=3,
        )
    return trips


def _entries(line: str, place: str) -> Iterator[tuple[str, str]]:
    """The destinations and their trips. No entry goes on past a semicolon."""
    for part in line.split(";"):
        words = part.replace(":", " : ").split()
        if len(words) % 3 or words[1::3] != [":"] * (len(words) // 3):
            found = part.strip()[:60]
            raise ValueError(f"{place}: expected 'destination : trips;', but found {found!r}")
        yield from zip(words[::3], words[2::3], strict=True)


def holds_trips(path: Path) -> bool:
    return any(line.lower().startswith("origin") for _, line in _lines(path, {}, []))


def _lines(
    path: Path, metadata: dict[str, str], comments: list[tuple[str, str]]
) -> Iterator[tuple[str, str]]:
    """Each line of data with its place. The others go into `metadata` and `comments`."""
    for number, whole in enumerate(read_text(path, most_bytes=MOST_BYTES).lines, start=1):
        data, _, comment = whole.removesuffix("\n").partition("~")
        line, comment = data.strip(), comment.strip()
        if comment and (not line or line.upper() == "<ORIGINAL HEADER>"):
            comments.append((f"{path}, line {number}", comment))
        if tag := re.match(r"<([^>]*)>(.*)", line):
            metadata[" ".join(tag[1].upper().split())] = tag[2].strip()
        elif line:
            yield f"{path}, line {number}", data.lstrip()  # a last tab may begin an empty cell


def _declared(metadata: dict[str, str], key: str, path: Path, *, default: float) -> float:
    return _number(f"<{key}>", metadata[key], str(path)) if key in metadata else default


def _link(cells: list[str], place: str, header: Header) -> Link:
    needed = [name for name in header.columns if name != "toll"]
    if len(cells) < len(needed):
        raise ValueError(
            f"{place}: a link needs {', '.join(needed)}, but the line has {len(cells)} values"
        )
    texts = dict.fromkeys(OPTIONAL, "0")
    texts |= {name: cells[index] for name, index in header.columns.items() if index < len(cells)}
    tail, head = (_node(name, texts.pop(name), place) for name in ("init_node", "term_node"))
    texts["toll"] = texts["toll"] or "0"
    time = texts.pop("free_flow_time")
    values = {name: _number(name, text, place) for name, text in texts.items()}
    is_closed = _INFINITE.fullmatch(time) or not (time or values["capacity"])
    values["free_flow_time"] = math.inf if is_closed else _number("free_flow_time", time, place)
    return Link(tail, head, place=place, **values)


def _number(name: str, text: str, place: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        is_local = re.search(r"\d[\s,'’]\d", text)
        hint = ". Write a decimal point, and no thousands separators" if is_local else ""
        raise ValueError(f"{place}: {name} must be a finite number, but is {text[:40]!r}{hint}")
    return value


def _node(name: str, text: str, place: str) -> int:
    value = _number(name, text, place)
    if not (value.is_integer() and 0 <= value < 2**53):
        raise ValueError(f"{place}: {name} must be the number of a node, but is {text[:40]!r}")
    return int(value)


def links_from(rows: Iterable[Any]) -> list[Link]:
    """From rows of (from, to, capacity, free_flow_time, b, power)."""
    links = [_link([*c[:3], "0", *c[3:]], at, Header()) for at, c in _cells("link", rows, 6)]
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
