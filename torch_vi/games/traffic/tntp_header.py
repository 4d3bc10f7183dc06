"""Which column of a TNTP network holds what, by the names in its header."""

import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

_SPELLINGS = {  # in the usual order of the columns
    "init_node": r"(init|from|tail|start|source|origin)( ?node)?( id)?|a ?node",
    "term_node": r"(term|to|head|end|target|dest|destination)( ?node)?( id)?|b ?node",
    "capacity": r"(link )?cap(acity)?",
    "length": r"(link )?(len(gth)?|dist(ance)?)",
    "free_flow_time": r"(free ?flow|ff?|travel)? ?(travel )?time|free ?flow(?! speed)|fftt?|t0",
    "b": r"(bpr )?(b|alpha)",
    "power": r"(bpr )?(power|beta)",
    "speed": r"((free ?flow|free|ff) ?)?speed( ?limit)?",
    "toll": r"(link )?tolls?",
    "link_type": r"(link ?)?type",
}
_NAME = re.compile(rf"(?:{'|'.join(_SPELLINGS.values())}|critical speed)(?!\S)|\S+")
_USUAL = {key: index for index, key in enumerate(_SPELLINGS) if key not in ("speed", "link_type")}

OPTIONAL = ("length", "toll")
USUAL_WIDTH = len(_SPELLINGS)


class Header(NamedTuple):
    columns: dict[str, int] = _USUAL
    width: int = 0
    """The number of names, which is 0 for a file without a header."""

    @property
    def is_usual(self) -> bool:
        return self.columns.items() <= _USUAL.items()


def find_header(comments: Iterable[tuple[str, str]]) -> Header:
    """From the last comment that is made of columns' names. Each comment comes with its place."""
    for place, comment in reversed(list(comments)):
        text = re.sub(r"\([^()]*\)|\[[^][]*\]", " ", comment.lower())  # the units
        fields = [re.sub(r"[\W_]+", " ", field).strip() for field in text.split("\t")]
        names = list(filter(None, fields))
        if len(names) < 6:  # it is not set with tabs
            names = [match[0] for match in _NAME.finditer(" ".join(map(_one_name, text.split())))]
        found = {
            key: [i for i, name in enumerate(names) if re.fullmatch(spelling, name)]
            for key, spelling in _SPELLINGS.items()
        }
        if len(names) >= 5 and 2 * sum(map(bool, found.values())) >= min(len(names), 12):
            if "per lane" in comment.lower():
                warnings.warn(f"{place}: the capacity per lane counts as the link's.", stacklevel=4)
            return Header(_columns(place, found), len(names))
    return Header()


def _one_name(word: str) -> str:
    """A word such as toll_class stays one name, unless it is a known one."""
    words = re.sub(r"[\W_]+", " ", word).strip()
    return words if _NAME.fullmatch(words) else words.replace(" ", "_")


def _columns(place: str, found: dict[str, list[int]]) -> dict[str, int]:
    """A column with an unknown name is in its usual place, if all the known ones are in theirs."""
    needed = {key: index for key, index in _USUAL.items() if key != "toll"}
    if all(index in found[key] or not found[key] for key, index in needed.items()):
        taken = {index for key in found if key not in needed for index in found[key]}
        found |= {key: [index] for key, index in needed.items() if index not in taken}
    for key in _USUAL:
        if len(found[key]) > 1 or not (found[key] or key in OPTIONAL):
            raise ValueError(
                f"{place}: the header must name one column {key}, but names {len(found[key])}. "
                f"The columns that are read are {', '.join(_USUAL)}"
            )
    return {key: found[key][0] for key in _USUAL if found[key]}
