"""Payoff matrices from files: tables as people save them, NumPy's formats and Matrix Market."""

from pathlib import Path

from torch_vi._utils.text import check_size, read_text
from torch_vi.cli.payoffs import arrays
from torch_vi.cli.payoffs.base import MOST_BYTES, MOST_TEXT_BYTES, Hints, PayoffFile
from torch_vi.cli.payoffs.table import read_table

__all__ = ["Hints", "PayoffFile", "read"]


def read(path: Path, hints: Hints) -> PayoffFile:
    """The content decides the format, not the name."""
    check_size(path, most_bytes=MOST_BYTES)
    start = b""
    if path.is_file():  # a pipe can be read only once, and is taken for text
        with path.open("rb") as file:
            start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return arrays.read_npy(path)
    if start.startswith(b"PK\x03\x04"):
        return arrays.read_npz(path)
    if start.startswith(b"\x1f\x8b"):
        raise ValueError(f"{path} is compressed: unpack it with gunzip")
    if path.suffix.lower() in (".npy", ".npz"):
        raise ValueError(f"{path} is damaged, or was not written by NumPy")
    text = read_text(path, most_bytes=MOST_TEXT_BYTES, encoding=hints.encoding)
    first = next((line.strip().lower() for line in text.lines if line.strip()), "")
    if first.startswith("%%matrixmarket") or path.suffix.lower() == ".mtx":
        return arrays.read_matrix_market(path, text.lines)
    if first.startswith("<number of"):
        raise ValueError(f"{path} is in the TNTP format: give both the network and the trips")
    payoffs = read_table(path, text.lines, hints)
    if text.is_guess:
        payoffs.notes.append("It is not UTF-8. If the names look wrong, give --encoding.")
    return payoffs
