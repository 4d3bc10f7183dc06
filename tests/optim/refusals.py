"""Which methods refuse which options. `test_refusals.py` holds every method to this table."""

from collections.abc import Callable
from typing import NamedTuple

import pytest

import torch_vi as vi
from tests.optim.registry import METHODS

ENTROPY = vi.Simplex(geometry="entropy")
_WITH_ADAM = "auto extra-adam optimistic-adam"
_SEARCHING = "adaptive-extragradient golden-ratio proximal-point"
_CORRECTING = "forward-backward-forward weak-minty-extragradient"


class Refusal(NamedTuple):
    example: dict
    applies: Callable[[dict], bool]
    """To any options."""
    methods: dict[str, str]
    """By a part of the message, their names with spaces between them."""

    def message(self, name):
        return next((text for text, names in self.methods.items() if name in names.split()), None)


REFUSALS = {
    "base": Refusal(
        {"base": "adam"},
        lambda options: "base" in options,
        {
            "cannot take a base": f"{_SEARCHING} clipped-seg dual-extrapolation "
            "universal-mirror-prox weak-minty-extragradient",
            "own base": "auto",
            "'base'": "extra-adam extra-sgd optimistic-adam",
        },
    ),
    "entropy": Refusal(
        {"constraint": ENTROPY},
        lambda options: options.get("constraint") == ENTROPY,
        {"cannot take the entropy": _CORRECTING, "their own geometry": _WITH_ADAM},
    ),
    "cone": Refusal(
        {"constraint": vi.LorentzCone()},
        lambda options: isinstance(options.get("constraint"), vi.LorentzCone),
        {"no projection in Adam's metric": _WITH_ADAM},
    ),
    "decoupled decay": Refusal(
        {"weight_decay": 0.1, "decoupled_weight_decay": True},
        lambda options: "decoupled_weight_decay" in options,
        {
            "cannot take decoupled": f"{_SEARCHING} {_CORRECTING} dual-extrapolation",
            "SGD has no option": "extra-sgd",
        },
    ),
    "policy": Refusal(
        {"policy": vi.policies.InverseSqrt(1.0)},
        lambda options: "policy" in options,
        {
            "cannot take a policy": "accelerated-mirror-prox adaptive-extragradient golden-ratio "
            "iterative-regularization mirror-prox-sliding universal-mirror-prox"
        },
    ),
    "best": Refusal(
        {"output": vi.outputs.Best()},
        lambda options: isinstance(options.get("output"), vi.outputs.Best),
        {
            "cannot take vi.outputs.Best": "accelerated-mirror-prox anchored-extragradient "
            "block-mirror-prox block-operator-extrapolation dual-extrapolation golden-ratio "
            "iterative-regularization mirror-prox-sliding past-extragradient universal-mirror-prox "
            "variance-reduced-extragradient variance-reduced-forward-reflected"
        },
    ),
}


def takes(name, options):
    return not any(row.applies(options) and row.message(name) for row in REFUSALS.values())


def every_method_with(variants, names=METHODS):
    """Gives a test each `name` with each `variant` of the options that it takes."""
    cases = [
        pytest.param(name, options, id=f"{label}-{name}")
        for label, options in variants.items()
        for name in names
        if takes(name, options)
    ]
    return pytest.mark.parametrize(("name", "variant"), cases)
