"""NumPy's and SciPy's formats. Each declared size is checked before anything is loaded."""

import io
import math
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import io as scipy_io
from scipy import sparse

from torch_vi.cli.payoffs.base import MOST_ENTRIES, PayoffFile, check_shape, naming_damage
from torch_vi.cli.payoffs.numbers import PLAIN, with_plain_minus


def read_npy(path: Path) -> PayoffFile:
    with path.open("rb") as file:
        _check_dense(path, *_header(path, file))
    with naming_damage(path):
        matrix = np.load(path, allow_pickle=False)
    return _finite(path, matrix)


def read_npz(path: Path) -> PayoffFile:
    with zipfile.ZipFile(path) as archive:
        with naming_damage(path):
            files = {name.removesuffix(".npy"): archive.open(name) for name in archive.namelist()}
        headers = {name: _header(path, file) for name, file in files.items()}
    if {"format", "shape", "data"} <= headers.keys():
        return _read_sparse(path, headers)
    matrices = [name for name, (shape, _) in headers.items() if len(shape) == 2] or list(headers)
    if len(matrices) > 1 and "A" not in matrices:
        raise ValueError(f"{path} holds the arrays {matrices}. Save the payoffs alone, or as 'A'")
    name = "A" if "A" in matrices else matrices[0]
    _check_dense(path, *headers[name])
    with naming_damage(path), np.load(path, allow_pickle=False) as arrays:
        matrix = arrays[name]
    return _finite(path, matrix, [f"The payoffs are its array {name!r}."] * (len(headers) > 1))


def read_matrix_market(path: Path, lines: list[str]) -> PayoffFile:
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    for number, line in enumerate(lines, start=1):  # SciPy would read "1,5" as 1
        if not line.lstrip().startswith("%"):
            for word in with_plain_minus(line).split():
                if not PLAIN.fullmatch(word):
                    raise ValueError(f"{path}, line {number}: {word[:40]!r} is not a finite number")
    text = with_plain_minus("".join(lines[first:])).lstrip()
    text = re.sub(r"(?<!\S)\+", "", text)
    with naming_damage(path):
        rows, columns, entries, layout, kind, _ = scipy_io.mminfo(io.StringIO(text))
    check_shape(path, (rows, columns), rows * columns if layout == "array" else entries)
    _check_entries(path, lines, layout, kind)
    with naming_damage(path):
        matrix = scipy_io.mmread(io.StringIO(text), spmatrix=False)
    return _finite(path, matrix)


def _check_entries(path: Path, lines: list[str], layout: str, kind: str) -> None:
    """SciPy ignores what follows the values that it expects on a line."""
    if kind == "complex":
        raise ValueError(f"{path} holds complex numbers, but payoffs are real")
    width = 1 if layout == "array" else 2 if kind == "pattern" else 3
    rows = ((n, line.split()) for n, line in enumerate(lines, 1) if line.strip()[:1] not in "%")
    next(rows, None)  # the sizes
    for number, words in rows:
        if len(words) != width:
            raise ValueError(f"{path}, line {number}: expected {width} values, not {len(words)}")
        whole = words if kind == "integer" else words[: 0 if layout == "array" else 2]
        if not all(with_plain_minus(word).lstrip("+-").isdigit() for word in whole):
            raise ValueError(
                f"{path}, line {number}: expected whole numbers in {' '.join(words)!r}"
            )


def _read_sparse(path: Path, headers: dict[str, tuple[tuple[int, ...], Any]]) -> PayoffFile:
    for name, (shape, dtype) in headers.items():
        most = 2 * MOST_ENTRIES if name == "coords" else MOST_ENTRIES
        if math.prod(shape) * dtype.itemsize > 8 * most:
            raise ValueError(f"{path} declares more than the limit of {MOST_ENTRIES:,} entries")
    with naming_damage(path), np.load(path, allow_pickle=False) as arrays:
        shape = tuple(map(int, arrays["shape"]))
    check_shape(path, shape, math.prod(headers["data"][0]))
    _check_dtype(path, headers["data"][1])
    with naming_damage(path):
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return _finite(path, matrix)


def _header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    with naming_damage(path):
        is_short = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_short else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
    return shape, dtype


def _check_dense(path: Path, shape: tuple[int, ...], dtype: Any) -> None:
    check_shape(path, shape, math.prod(shape))
    _check_dtype(path, dtype)


def _check_dtype(path: Path, dtype: Any) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"{path} holds values of type {dtype}, but payoffs are real numbers")


def _finite(path: Path, matrix: Any, notes: list[str] | None = None) -> PayoffFile:
    matrix = matrix.astype(np.float64, copy=False)
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        places = np.c_[matrix.row, matrix.col][~np.isfinite(matrix.data)]
    else:
        places = np.argwhere(~np.isfinite(matrix))
    if len(places):
        row, column = places[0] + 1
        raise ValueError(f"{path}, row {row}, column {column}: the payoff is NaN or infinite")
    return PayoffFile(matrix, notes=notes or [])
