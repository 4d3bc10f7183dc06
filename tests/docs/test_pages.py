"""The docs' links lead somewhere, and their lists are whole."""

import dataclasses
import re

import pytest

import torch_vi as vi
from tests.docs.pages import PAGES, ROOT, text
from torch_vi.cli import config
from torch_vi.gan.settings import Settings
from torch_vi.optim._core.closures import Closures
from torch_vi.optim._core.edits import Edits
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
from torch_vi.optim.bases.plain import Adam

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/training.md", [field.name for field in dataclasses.fields(Settings)]),
        ("docs/training.md", config.shipped()),
        ("docs/games.md", set(vi.games.__all__) - {"Game", "Split"}),
        ("docs/methods.md", set(vi.policies.__all__) - {"Policy", "Steps"}),
    ],
)
def test_a_table_lists_them_all(page, names):
    assert [name for name in names if not re.search(rf"\| `{name}[`(.]", text(page))] == []


def test_the_architecture_names_files_and_functions_that_exist():
    page, package = text("docs/architecture.md"), ROOT / "torch_vi"
    files = re.findall(r"`([\w/]+\.py)`", page)
    homes = (package / "optim/_core", package, ROOT)
    assert [name for name in files if not any((home / name).exists() for home in homes)] == []
    owners = (vi.Method, vi.ExtraGradient, Point, Group, Edits, Closures, Adam)
    classes = {owner.__name__: owner for owner in owners}
    members = re.findall(r"`([A-Z]\w+)\.(\w+)`", page)
    assert members
    assert [(owner, name) for owner, name in members if not hasattr(classes[owner], name)] == []


def test_the_readme_counts_the_methods():
    assert f"Each of the {len(vi.METHODS)} methods" in text("README.md")
