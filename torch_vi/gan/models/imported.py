"""A user's own model, named as package.module:function or as path/to/file.py:function."""

import importlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_vi._utils import checks


def is_import_path(model: str) -> bool:
    module, _, function = model.rpartition(":")
    return bool(module) and function.isidentifier()


def import_function(model: str) -> Callable[..., Any]:
    """A module is also looked for in the working directory. A file can import its neighbours."""
    source, _, name = model.rpartition(":")
    file = Path(source).expanduser().absolute() if source.endswith(".py") else None
    if file and not file.is_file():
        raise FileNotFoundError(f"the model's file {file} does not exist")
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)  # last, so that no stray file takes an installed package's place
    with blamed_on(model):
        importlib.invalidate_caches()
        module = importlib.import_module(file.stem if file else source)
    if file and not file.samefile(getattr(module, "__file__", None) or folder):
        raise ValueError(f"{source} has the name of another module, {file.stem}. Rename it")
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    function: Callable[..., Any] = functions[
        checks.choice(f"function of {source}", name, functions)
    ]
    return function


@contextmanager
def blamed_on(model: str, part: str = "the model {}") -> Iterator[None]:
    """Turns an error in a user's code into one line, which says where it arose."""
    try:
        yield
    except Exception as error:
        if not is_import_path(model):
            raise
        source = model.rpartition(":")[0].removesuffix(".py").replace(".", "/")
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [frame for frame in frames if Path(frame.filename).stem == Path(source).name]
        place = f" at {theirs[-1].filename}, line {theirs[-1].lineno}" if theirs else ""
        raise ValueError(
            f"{part.format(model)} raised {type(error).__name__}{place}: {error}"
        ) from error
