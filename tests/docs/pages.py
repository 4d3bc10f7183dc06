"""The manual's pages and their code blocks."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MEASUREMENTS = [*sorted(ROOT.glob("benchmarks/*.md")), *sorted(ROOT.glob("examples/*/*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md", *MEASUREMENTS]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)
    return [code for kind, code in found if re.fullmatch(language, kind)]
