"""The public surface as data. After an addition, run `python -m tests.promises.surface`."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import torch_vi as vi
from torch_vi import cli
from torch_vi.gan.settings import Settings
from torch_vi.optim._core.options import Options

RECORD = Path(__file__).parent / "stored" / "surface.json"
MODULES = [
    "",
    ".adversarial",
    ".games",
    ".limits",
    ".quality",
    ".outputs",
    ".policies",
    ".compat",
    ".cli",
]


def present():
    """For each name, a list of words. A callable's are its parameters, in order."""
    surface = {f"METHODS[{name}]": [method.__name__] for name, method in vi.METHODS.items()}
    surface |= {f"option {name}": [] for name in sorted(Options.__annotations__)}
    defaults = Settings().to_dict()
    surface |= {f"config key {k}": [repr(v)] for k, v in defaults.items() if k != "version"}
    for name, command in cli._COMMANDS.items():
        command.add_arguments(parser := argparse.ArgumentParser(add_help=False))
        surface[f"command {name}"] = [*map(_argument, parser._actions)]
    for suffix in MODULES:
        module = importlib.import_module(f"torch_vi{suffix}")
        for name in module.__all__:
            surface |= _entries(f"vi{suffix}.{name}", getattr(module, name))
    return surface


def recorded():
    return json.loads(RECORD.read_text(encoding="utf-8"))


def breaks(old, new):
    """What a program that was written for `old` could trip over."""
    return [name for name, words in old.items() if name not in new or not _fits(words, new[name])]


def _fits(old, new):
    positional = [word for word in old if not word.startswith(("*", "-"))]
    added_are_optional = all("=" in word or word.endswith("…") for word in {*new} - {*old})
    return new[: len(positional)] == positional and {*old} <= {*new} and added_are_optional


def _entries(name, value):
    entries = {name: _parameters(value) if callable(value) else []}
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("torch_vi")]
        # What all methods or games inherit is listed once, under their public base class.
        own = [b for b in ours if b is value or b not in (*vi.Method.__mro__, vi.games.Game)]
        members = {key for base in (ours if value is vi.Method else own) for key in vars(base)}
        if value is not vi.Method and issubclass(value, vi.Method):
            members.discard("step")  # torch copies it into a class when the first is built
        if dataclasses.is_dataclass(value):
            members |= {field.name for field in dataclasses.fields(value)}
        for key in sorted(members):
            if not key.startswith("_") or key == "__call__":
                member = getattr(value, key, None)
                entries[f"{name}.{key}"] = _parameters(member) if callable(member) else []
    return entries


def _parameters(function):
    """`name` is required, `name=…` has a default, `*name` is keyword-only, `**…` takes the rest."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    words = []
    for p in inspect.signature(function).parameters.values():
        default = "" if p.default is p.empty else re.sub(" at 0x\\w+", "", f"={p.default!r}")
        rest = {p.VAR_POSITIONAL: "*…", p.VAR_KEYWORD: "**…"}.get(p.kind)
        words.append(rest or f"{'*' * (p.kind is p.KEYWORD_ONLY)}{p.name}{default}")
    return words


def _argument(action):
    name = action.option_strings[-1] if action.option_strings else action.dest
    return name if action.required else f"{name}={action.default!r}"


def write(surface):
    lines = (f"{json.dumps(k)}: {json.dumps(v, ensure_ascii=False)}" for k, v in surface.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    if broken := breaks(recorded(), present()):
        sys.exit(f"The record only grows, and these would break: {broken}")
    write(present())
