"""Progress bars."""

import sys
from typing import Any

from torch_vi._utils import checks


def progress_bar(*, extra: str, **options: Any) -> Any:
    """A tqdm bar. Where it is not on a terminal it is drawn rarely, since a log keeps each draw."""
    tqdm = checks.optional_module("tqdm", extra=extra).tqdm
    return tqdm(mininterval=0.2 if sys.stderr.isatty() else 10, **options)
