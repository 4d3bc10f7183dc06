"""The docs' links lead somewhere, their lists are whole, and they stay short."""

import dataclasses
import re

import pytest

import torch_vi as vi
from tests.docs.pages import MANUAL, PAGES, ROOT, name_of, text
from torch_vi.cli import config
from torch_vi.gan.settings import Settings
from torch_vi.optim._core.closures import Closures
from torch_vi.optim._core.edits import Edits
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.point import Point
from torch_vi.optim.bases.plain import Adam

every_page = pytest.mark.parametrize("page", PAGES, ids=name_of)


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
        ("docs/training.md", config.shipped()),
        ("docs/games.md", set(vi.games.__all__) - {"Game", "Split"}),
        ("docs/methods.md", set(vi.policies.__all__) - {"Policy", "Steps"}),
    ],
)
def test_a_page_lists_them_all(page, names):
    assert [name for name in names if not re.search(rf"`{name}[`(.]", text(page))] == []


def test_the_table_of_config_keys_has_them_all():
    table = text("docs/training.md").partition("## Config keys")[2].partition("###")[0]
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == {
        f.name for f in dataclasses.fields(Settings)
    }


def test_the_manual_has_at_most_22_000_words():
    assert sum(len(text(page).split()) for page in MANUAL) <= 22_000


def test_the_readme_reaches_its_table_of_pages_within_two_screens():
    assert text("README.md").splitlines().index("| Page | What it covers |") <= 90


def test_every_picture_is_shown():
    shown = {name for page in PAGES for name in re.findall(r"images/([^)]+)\)", text(page))}
    assert {path.name for path in ROOT.glob("docs/images/*")} == shown


def test_the_architecture_names_files_and_functions_that_exist():
    page, package = text("docs/architecture.md"), ROOT / "torch_vi"
    files = re.findall(r"`([\w/]+\.py)`", page)
    homes = (package / "optim/_core", package / "solver", package, ROOT)
    assert [name for name in files if not any((home / name).exists() for home in homes)] == []
    owners = (vi.Method, vi.ExtraGradient, Point, Group, Edits, Closures, Adam)
    classes = {owner.__name__: owner for owner in owners}
    members = re.findall(r"`([A-Z]\w+)\.(\w+)`", page)
    assert members
    assert [(owner, name) for owner, name in members if not hasattr(classes[owner], name)] == []


def test_the_readme_counts_the_methods():
    assert f"Each of the {len(vi.METHODS)} methods" in text("README.md")
