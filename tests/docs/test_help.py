"""`help` shows every option that a method takes, and none that it refuses."""

import contextlib
import pydoc
import re

import pytest
import torch

import torch_vi as vi
from tests.optim.registry import build
from torch_vi import compat
from torch_vi.optim.bases import BASES


def entries(method):
    shown = pydoc.render_doc(method, renderer=pydoc.plaintext).partition("Method resolution")[0]
    _signature, shown = re.split(r"\n \| *\n", shown, maxsplit=1)
    return ", ".join(re.findall(r"^ \|      (\w[\w, ]*): ", shown, re.MULTILINE)).split(", ")


@pytest.mark.parametrize("name", vi.METHODS)
def test_every_accepted_option_is_explained_once(name):
    method, weights = vi.METHODS[name], [torch.zeros(2, requires_grad=True)]
    accepted = set(build(name, weights).defaults)
    if name == "extra-sgd":  # torch's SGD leaves these in its defaults, and nothing reads them
        accepted -= {"fused", "foreach", "differentiable"}
    if "base" in entries(method):
        for base in BASES:
            with contextlib.suppress(ValueError):
                accepted |= build(name, weights, base=base).defaults.keys()
    else:  # it has its base, or refuses any other
        accepted -= {"base", "base_kwargs"}
    for option, value in {
        "policy": vi.policies.Monotone(1.0),
        "capturable": True,
        "decoupled_weight_decay": True,
    }.items():
        if option not in entries(method):
            with pytest.raises(ValueError, match="cannot take"):
                build(name, weights, **{option: value})
            accepted.remove(option)
    accepted.discard("seed")  # it is drawn from `generator`, and is not the user's to give
    in_prose = {option for option in method._options if option in method.__doc__}
    assert accepted - in_prose - set(entries(method)) == set()
    assert len(entries(method)) == len(set(entries(method)))


@pytest.mark.parametrize("method", [vi.ExtraAdam, compat.ExtraAdam])
def test_a_preset_shows_its_parents_options_and_only_its_own_base(method):
    assert {"betas", "early_eps", "extrapolation_lr", "constraint"} <= set(entries(method))
    assert {"base", "max_side", "momentum"}.isdisjoint(entries(method))


def test_a_method_without_a_docstring_stays_so():
    """Under `python -OO`, that is every method."""

    class Bare(vi.ExtraAdam):
        pass

    assert Bare.__doc__ is None
