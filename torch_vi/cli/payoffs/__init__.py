"""Payoff matrices from files: tables, brackets, workbooks, Gambit's games, and arrays."""

import re
import zipfile
from pathlib import Path

from torch_vi._utils.text import check_size, read_text
from torch_vi.cli.payoffs import arrays, brackets
from torch_vi.cli.payoffs.base import MOST_BYTES, MOST_TEXT_BYTES, Hints, PayoffFile, naming_damage
from torch_vi.cli.payoffs.gambit import read_gambit
from torch_vi.cli.payoffs.table import read_table
from torch_vi.cli.payoffs.workbooks import read_sheet
from torch_vi.games.extensive import efg

__all__ = ["Hints", "PayoffFile", "read"]


def read(path: Path, hints: Hints) -> PayoffFile | efg.GambitTree:
    """The content decides the format, not the name."""
    check_size(path, most_bytes=MOST_BYTES)
    start = b""
    if path.is_file():  # a pipe can be read only once, and is taken for text
        with path.open("rb") as file:
            start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        return _read_archive(path, hints)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError(f"{path} is compressed: unpack it with gunzip")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an .xls file or has a password: save it as plain .xlsx or CSV")
    if path.suffix.lower() in (".npy", ".npz"):
        raise ValueError(f"{path} is damaged, or was not written by NumPy")
    text = read_text(path, most_bytes=MOST_TEXT_BYTES, encoding=hints.encoding)
    first = next((line.strip().lower() for line in text.lines if line.strip()), "")
    if first.startswith("%%matrixmarket") or path.suffix.lower() == ".mtx":
        return arrays.read_matrix_market(path, text.lines)
    if first.startswith("<number of"):
        raise ValueError(f"{path} is in the TNTP format: give both the network and the trips")
    gambit = re.search(r'(?im)^\s*([NE]FG)\s+\d\s+[RD]\s*"', "".join(text.lines[:50]))
    kind = gambit[1].lower() if gambit else path.suffix.lower()[1:]
    payoffs: PayoffFile | efg.GambitTree
    if kind == "efg":
        payoffs = efg.parse(path, "".join(text.lines))
    elif kind == "nfg":
        payoffs = read_gambit(path, "".join(text.lines))
    elif hints.names in (None, "none") and brackets.holds_brackets(text.lines):
        payoffs = brackets.read_brackets(path, text.lines)
    else:
        payoffs = read_table(path, text.lines, hints)
    if text.is_guess:
        payoffs.notes.append("It is not UTF-8. If the names look wrong, give --encoding.")
    return payoffs


def _read_archive(path: Path, hints: Hints) -> PayoffFile:
    with naming_damage(path), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    if sizes and all(name.endswith(".npy") for name in sizes):
        return arrays.read_npz(path)
    if not {"xl/workbook.xml", "[Content_Types].xml"} <= sizes.keys():
        raise ValueError(f"{path} is neither .npz nor .xlsx. If it is a workbook, save it as CSV")
    if sum(sizes.values()) > MOST_TEXT_BYTES:
        raise ValueError(f"{path} unpacks to more than the limit of {MOST_TEXT_BYTES:,} bytes")
    name, lines = read_sheet(path, hints)
    payoffs = read_table(path, lines, hints._replace(delimiter="\t"))
    payoffs.notes.insert(0, f"The payoffs are its sheet {name!r}.")
    return payoffs
