"""Imports point one way, as the table in docs/architecture.md says."""

import ast
import graphlib
import re

import pytest

from tests.docs.pages import ROOT, text

PACKAGE = ROOT / "torch_vi"


def documented_depths():
    table = text("docs/architecture.md").partition("## The layers")[2]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}


DEPTHS = documented_depths()
PARTS = {path.stem: path for path in PACKAGE.iterdir() if not path.name.startswith(("__", "py."))}


FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}


def imported_modules(file):
    """Also inside functions and under `TYPE_CHECKING`."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in FILES else node.module


IMPORTS = {module: FILES.keys() & imported_modules(file) for module, file in FILES.items()}


def part_of(module):
    return module.partition(".")[2].partition(".")[0]


def imported_parts(part):
    return {
        part_of(used) for module in IMPORTS if part_of(module) == part for used in IMPORTS[module]
    }


def test_no_modules_import_each_other_in_a_circle():
    order = [*graphlib.TopologicalSorter(IMPORTS).static_order()]  # its error names a circle
    assert order.index("torch_vi.optim._core.point") < order.index("torch_vi.optim._core.method")


def test_the_table_has_every_part():
    assert DEPTHS.keys() == {name for name in PARTS if not name.startswith("_")}


@pytest.mark.parametrize("name", sorted(PARTS))
def test_a_part_imports_only_what_is_below_it(name):
    depth = DEPTHS.get(name, max(DEPTHS.values()))  # the private helpers are at the bottom
    used = imported_parts(name) & DEPTHS.keys() - {name}
    assert {other for other in used if DEPTHS[other] <= depth} == set()


def test_the_solver_reaches_private_members_only_where_that_is_declared():
    found = {
        (file.name, ast.unparse(node))
        for file in (PACKAGE / "solver").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        if ast.unparse(node.value) != "self" and not node.attr.startswith("_foreach")
    }
    runner = {
        ("recipes.py", f"self.opt.{name}") for name in ("_showing_last", "_restart_at_present")
    }
    assert found == {*runner, ("start.py", "start._routes")}  # the last is the solver's own
