"""Building any method of the registry, and what the docs say about it."""

import io
import re
import sys
from types import ModuleType
from typing import NamedTuple
from unittest.mock import patch

import pytest
import torch

import torch_vi as vi
from tests.docs.pages import blocks, text

_OPTIONS = {
    "accelerated-mirror-prox": {"smoothness": 4.0, "lipschitz": 1.5},
    "mirror-prox-sliding": {"smoothness": 15.0, "lipschitz": 1.5},
    "iterative-regularization": {"lr": 0.1, "regularization": 0.01},
    "proximal-point": {"lr": 0.1, "tolerance": 1e-3},
    "variance-reduced-extragradient": {"lr": 0.1, "probability": 0.4},
    "variance-reduced-forward-reflected": {"lr": 0.1, "probability": 0.4},
}


def _with_the_docs_example():
    """The registry as it is after the example of docs/extending.md, which is no part of ours."""
    module = sys.modules["docs_example"] = ModuleType("docs_example")  # so that it can be pickled
    with patch.dict(vi.METHODS):
        for block in blocks("docs/extending.md", "python")[:2]:
            exec(block, vars(module))
        return dict(vi.METHODS)


METHODS = _with_the_docs_example()
PHASED = [name for name, method in METHODS.items() if not method._needs_closure]


def build(name, params, **options):
    """The method, with constants that suit `Problem`."""
    usual = {"half_steps": True, **_OPTIONS.get(name, {"lr": 0.1})}
    return METHODS[name](params, **usual | options)


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


class Documented(NamedTuple):
    class_name: str
    needs_closure: bool
    calls: int
    has_more_calls: bool
    vectors: int


def documented(page_name):
    page = text(f"docs/{page_name}")
    row = r"^\| `([a-z-]+)` \| `(\w+)`( †)? \|[^|]+\| (\d)( \+)?[^|]*\| (\d) \|"
    return {
        name: Documented(class_name, bool(dagger), int(calls), bool(more), int(vectors))
        for name, class_name, dagger, calls, more, vectors in re.findall(row, page, re.MULTILINE)
    }


DOCUMENTED = documented("methods.md") | documented("extending.md")
every_method = pytest.mark.parametrize("name", METHODS)
every_phased_method = pytest.mark.parametrize("name", PHASED)
