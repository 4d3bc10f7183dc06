"""The class of each image in a folder, from StyleGAN's dataset.json or from a CSV file."""

import csv
import json
import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from torch_vi._utils.text import read_text
from torch_vi.gan.data.listing import portable
from torch_vi.gan.data.messages import cause, shown, with_example

FILE_NAMES = ("dataset.json", "labels.csv")
"""Those that are found in a folder unasked."""

Rows: TypeAlias = list[list[str]]

_MOST_BYTES = 2**29
_HEADINGS = ("label", "labels", "class", "category")
_NO_VALUE = re.compile(r"nan|n/?a|<na>|null|#.+[!?]|#n/a", re.IGNORECASE)


class NotLabelsError(ValueError):
    """A JSON file of some other kind."""


def read(path: Path, root: Path, names: list[str]) -> list[str]:
    """A label for each of the images `names` in `root`, or none if the file says they have none."""
    lines = read_text(path, most_bytes=_MOST_BYTES).lines
    images = _spellings(names, root, path.parent)
    try:
        is_json = path.suffix.lower() == ".json"
        pairs = _from_json("".join(lines)) if is_json else _from_csv(lines, images)
        return [] if pairs is None else _of_each(names, pairs, images)
    except (ValueError, csv.Error, RecursionError) as error:
        kind = NotLabelsError if isinstance(error, NotLabelsError) else ValueError
        raise kind(f"{shown(path)} does not give the classes: {cause(error)}") from None


def doubts(classes: list[str]) -> Iterator[str]:
    """Classes that may be slips. Any of them can also be meant, so none is merged or dropped."""
    first: dict[str, str] = {}
    for name in classes:
        letters = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if first.setdefault(letters, name) != name:
            yield f"the labels {first[letters]!r} and {name!r} are separate classes"
        if _NO_VALUE.fullmatch(name):
            yield f"the label {name!r} counts as a class. If it means none, label those images"


def _spellings(names: list[str], root: Path, start: Path) -> dict[str, int]:
    """Each image's number, by every way to write its name that fits no other image."""
    folders = (root.absolute(), root.resolve(), os.path.relpath(root.resolve(), start.resolve()))
    prefixes = ["", *(f"{_plain(str(folder))}/" for folder in folders)]
    paths = [_plain(portable(name)) for name in names]
    meant = defaultdict(set)
    for number, path in enumerate(paths):
        for form in (posixpath.basename(path), *(prefix + path for prefix in prefixes)):
            meant[form].add(number)
            meant[posixpath.splitext(form)[0]].add(number)
    unique = {form: min(numbers) for form, numbers in meant.items() if len(numbers) == 1}
    return unique | {path: number for number, path in enumerate(paths)}


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip()).replace("\\", "/").removeprefix("./")


def _from_json(text: str) -> Rows | None:
    content = json.loads(text)
    if not isinstance(content, dict) or "labels" not in content:
        raise NotLabelsError('it has no key "labels"')
    entries = content["labels"]
    if entries is None:
        return None
    if not isinstance(entries, list | dict):
        raise ValueError('"labels" must be a list of pairs such as ["a.png", 3]')
    return [_pair(entry) for entry in (entries.items() if isinstance(entries, dict) else entries)]


def _pair(entry: Any) -> list[str]:
    match entry:
        case [str(name), int(label) | str(label)]:
            return [name, str(label)]
        case [str(name), float(label)] if label.is_integer():
            return [name, str(int(label))]
        case [str(name), list(vector)] if vector.count(1) == 1 == len(vector) - vector.count(0):
            return [name, str(vector.index(1))]
    raise ValueError(f'{str(entry)[:80]} is not a name with one class, such as ["a.png", 3]')


def _from_csv(lines: list[str], images: Mapping[str, int]) -> Rows:
    """The delimiter and the column of names are those with which most images are found."""
    tables = [_rows(lines, delimiter) for delimiter in ",;\t|"]
    columns = [(rows, column) for rows in tables for column in range(len(rows[0]))]
    rows, names = max(columns, key=lambda c: _fit((row[c[1]] for row in c[0]), images))
    listed = [row for row in rows if _plain(row[names]) in images]
    if not listed:
        raise ValueError("it names none of the images. Write lines such as a.png,cat")
    others = [c for c in range(len(rows[0])) if c != names]
    filled = [c for c in others if any(row[c] for row in listed)]
    above = rows[: rows.index(listed[0])]
    headed = [c for c in others if any(row[c].lower() in _HEADINGS for row in above)]
    if len(choices := headed or filled) != 1:
        raise ValueError(
            f"{len(choices)} of its columns could hold them. Give exactly one the heading label"
        )
    return [[row[names], row[choices[0]]] for row in listed]


def _rows(lines: list[str], delimiter: str) -> Rows:
    """All of one length."""
    rows = [*csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    width = max(1, *map(len, rows))
    return [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in rows]


def _fit(cells: Iterable[str], images: Mapping[str, int]) -> tuple[int, int]:
    """Longer names win a tie, since the rows' numbers may look like names without extension."""
    found = {images[name]: len(name) for name in map(_plain, cells) if name in images}
    return len(found), sum(found.values())


def _class_name(label: str) -> str:
    """pandas and spreadsheets write 3 as 3.0. But 1.000 may be a thousand."""
    return re.sub(r"^(-?\d+)\.(?!000$)0+$", r"\1", unicodedata.normalize("NFC", label.strip()))


def _of_each(names: list[str], pairs: Rows, images: Mapping[str, int]) -> list[str]:
    found: dict[int, str] = {}
    for name, written in pairs:
        number, label = images.get(_plain(name)), _class_name(written)
        if number is not None and label and found.setdefault(number, label) != label:
            raise ValueError(f"{name} has the labels {found[number]!r} and {label!r}. Keep one")
    if missing := [name for number, name in enumerate(names) if number not in found]:
        raise ValueError(
            f"it has no label for {with_example(missing, 'image')}. Give every image a label"
        )
    return [found[number] for number in range(len(names))]
