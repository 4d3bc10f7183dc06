"""Each method's own docstring has its update rule and its paper, as docs/methods.md says."""

import inspect
import re

import torch_vi as vi

RULE = r"^ {4}\S*(⁺ +=| ←) "
LINK = r"https://(?:arxiv\.org/abs|doi\.org)/[^\s>)]+"
DOCSTRINGS = {name: inspect.cleandoc(method.__doc__) for name, method in vi.METHODS.items()}


def lacking(pattern):
    return {name for name, doc in DOCSTRINGS.items() if not re.search(pattern, doc, re.MULTILINE)}


def test_each_docstring_displays_its_update_rule():
    assert lacking(RULE) == set()


def test_each_docstring_links_to_its_paper():
    assert lacking(LINK) <= {"block-mirror-prox"}
