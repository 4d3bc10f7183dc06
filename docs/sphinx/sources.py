"""Writes what Sphinx reads: the pages as they are, a table of contents, and the API's pages."""

import importlib
import inspect
import pkgutil
import re
import shutil
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

from formulas import typeset

import torch_vi

ROOT = Path(__file__).parents[2]
INTERNAL = {"cli", "gan", "tensors"}
TITLES = {"optim": "Optimizers", "compat": "Cooper's and Gidel's classes"}
_MARKDOWN = re.compile(
    r"(?s:```.*?```)|^#.*"  # code blocks and headings stay as they are
    r"|(?<=\n\n)(?P<formula>(?:    .*\n)+)"
    r"|\[(?P<label>[^\[\]]+)\]\((?P<target>\S+?)\)"
    r"|`(?P<code>[^`]+)`",
    re.MULTILINE,
)


@cache
def public() -> dict[str, Any]:
    """Each public class and function, by the shortest path that imports it."""
    parts = [part.name for part in pkgutil.iter_modules(torch_vi.__path__)]
    modules = [f"torch_vi.{part}" for part in parts if part[0] != "_" and part not in INTERNAL]
    found = {}
    for module in map(importlib.import_module, ["torch_vi", *modules]):
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            is_ours = inspect.isclass(value) or inspect.isfunction(value)
            if is_ours and found.get(f"torch_vi.{name}") is not value:
                found[f"{module.__name__}.{name}"] = value
    return found


def write(folder: Path) -> None:
    shutil.copytree(ROOT / "docs/images", folder / "docs/images", dirs_exist_ok=True)
    readme = _page(ROOT / "README.md")
    pages = [f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md"))] + ["CONTRIBUTING.md"]
    listed = re.findall(r"^\| \[.*?\]\((\S+\.md)\)", readme, re.MULTILINE)
    pages = [*dict.fromkeys(listed + pages)]  # in the order of the README's table
    found = [*sorted(ROOT.glob("benchmarks/*.md")), *sorted(ROOT.glob("examples/*/*.md"))]
    measurements = {_in_site(path.relative_to(ROOT).as_posix()): _page(path) for path in found}
    files = {page: _page(ROOT / page) for page in pages} | measurements
    reference = _reference()
    contents = _contents("Manual", pages) + _contents("Measurements", [*measurements])
    contents += _contents("API reference", [*reference])
    for name, text in (files | reference | {"index.md": readme + contents}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def _in_site(text: str) -> str:
    return text.replace("README.md", "index.md")


def _page(path: Path) -> str:
    return _MARKDOWN.sub(_converted, path.read_text(encoding="utf-8"))


def _converted(found: re.Match[str]) -> str:
    """A public name links to the reference. A link to a file that the site lacks loses its link."""
    if found["formula"]:
        return f"{typeset(found['formula'])}\n"
    if found["label"]:
        is_in_site = re.search(r"^http|^#|\.md(#|$)|images/", found["target"])
        return _in_site(found[0]) if is_in_site else found["label"]
    if name := re.fullmatch(r"vi\.([\w.]+)|([A-Z]\w+)", found["code"] or ""):
        for home in ("torch_vi", "torch_vi.games", "torch_vi.policies", "torch_vi.outputs"):
            if (target := f"{home}.{name[1] or name[2]}") in public():
                return f"{{py:obj}}`{name[0]} <{target}>`"
    return found[0]


def _contents(caption: str, pages: list[str]) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def _reference() -> dict[str, str]:
    """One page for each part of the package."""
    parts = defaultdict(list)
    for path, value in public().items():
        parts[value.__module__.split(".")[1]].append(path)
    pages = {}
    for part in sorted(parts, key=lambda part: (part != "optim", part)):
        title = TITLES.get(part, part.capitalize())
        lines = [title, "=" * len(title), "", f".. automodule:: torch_vi.{part}", "   :no-members:"]
        for path in parts[part]:
            module, _, name = path.rpartition(".")
            kind = "class" if inspect.isclass(public()[path]) else "function"
            lines += ["", f".. currentmodule:: {module}", f".. auto{kind}:: {name}"]
            if public()[path] is torch_vi.Method:  # a private parent has `state_dict` and the like
                lines.append("   :inherited-members: Optimizer")
        pages[f"api/{part}.rst"] = "\n".join([*lines, ""])
    return pages
