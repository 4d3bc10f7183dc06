"""Lets several processes divide the tasks among themselves."""

import hashlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from suite.comparison import Comparison


def claim(comparisons: Sequence[Comparison]) -> Iterator[Comparison]:
    """Yields each comparison while it is locked, and leaves the busy ones for the end."""
    busy = []
    for comparison in comparisons:
        try:
            with _lock(comparison).acquire(blocking=False):
                yield comparison
        except Timeout:
            busy.append(comparison)
    for comparison in busy:
        with _lock(comparison):
            yield comparison


def _lock(comparison: Comparison) -> FileLock:
    work = f"{comparison.results.path.resolve()} {comparison.task.name} {comparison.turns}"
    digest = hashlib.sha256(work.encode()).hexdigest()[:16]
    return FileLock(Path(tempfile.gettempdir()) / f"minmax-suite-{digest}.lock")
