"""What the readers share."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

MOST_ENTRIES = 50_000_000
"""Of a dense matrix, or stored in a sparse one."""
MOST_STRATEGIES = 1_000_000
MOST_TEXT_BYTES = 2**28
MOST_BYTES = 2**30

_DAMAGE = (ValueError, EOFError, KeyError, IndexError, OverflowError, RuntimeError, TypeError)
_DAMAGED_ARCHIVE = (zipfile.BadZipFile, zlib.error, TokenError, OSError)


class Hints(NamedTuple):
    """What the user says about a table. None leaves it to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    names: str | None = None
    """"none", "rows", "columns" or "both"."""
    sheet: str | None = None


@dataclass
class PayoffFile:
    matrix: Any
    """A NumPy array, or a sparse one of SciPy."""
    row_names: list[str] | None = None
    column_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    """How the file was read, where that is not plain to see."""
    are_gains: bool = False
    """Whether the format itself says that the entries are the row player's gains."""


def check_shape(path: Path, shape: tuple[int, ...], entries: int) -> None:
    if len(shape) == 3:
        raise ValueError(
            f"{path} has shape {shape}, but the command solves one matrix at a time. Save each "
            "game in a file of its own, or use vi.games.MatrixGame in Python"
        )
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(
            f"{path} must hold a matrix with at least one entry, but has shape {shape}"
        )
    if max(shape) > MOST_STRATEGIES or entries > MOST_ENTRIES:
        raise ValueError(
            f"{path} has a matrix of {shape[0]:,} × {shape[1]:,} with {entries:,} entries. The "
            f"limit is {MOST_STRATEGIES:,} strategies a player, and {MOST_ENTRIES:,} entries"
        )


@contextmanager
def naming_damage(path: Path, *others: type[Exception]) -> Iterator[None]:
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *_DAMAGED_ARCHIVE, *others)
    try:
        yield
    except damage as error:
        raise ValueError(f"{path} is damaged: {error!s:.200}") from None
