"""Completes a method's docstring, so that `help` shows every option that it takes."""

import inspect
import re
import textwrap
from functools import cache
from typing import Any, get_args

from torch_vi.optim._core.options import Options
from torch_vi.optim._core.refusals import Feature
from torch_vi.optim.bases import BASES, editions

HEADING = "Other Parameters:"

SHARED = {
    "params": "the tensors to train, or parameter groups, as for torch's optimizers.",
    "lr": 'the step size γ, 1e-3 by default, and 0.015 with the base "auto". Where a policy or the '
    "method's theorem sets the step, it is a factor on that step, and 1 by default.",
    "maximize": "whether the group climbs the loss.",
    "constraint": "a set, such as `vi.Box(-1, 1)`, that holds each tensor after every move.",
    "penalty": "a function, such as `vi.L1(0.1)`, that the group minimizes through its prox.",
    "weight_decay": "adds weight_decay·z to F.",
    "decoupled_weight_decay": "shrinks z by 1 − lr·weight_decay in each move instead, as in AdamW.",
    "capturable": "keeps the counters on the device, so that a CUDA graph can replay an iteration.",
    "output": 'the answer that `opt.output()` shows: "last", "average", or one of `vi.outputs`.',
    "policy": "one of `vi.policies`, which takes the step sizes from a theorem.",
    "lookahead": "a `vi.Lookahead`, which regularly takes back a share of the latest steps.",
    "half_steps": "declares that each `step()` without a closure is meant as half of an iteration. "
    "Without it, a method of two calls warns once about such a step.",
    "check_finite": "refuses a NaN or infinite gradient, at the cost of waiting for the device.",
    "compile": "takes each move in one pass over memory, with a C++ kernel that is compiled in "
    'about a second. It serves float32 and float64 on the CPU, under the bases "sgd" and "adam".',
    "base": 'how F becomes a direction. "sgd" is F itself, as the method was published. "adam" is '
    'Adam\'s direction, "soap" takes that in an eigenbasis, and "auto" is that of `AutoMinMax`. A '
    "class, such as `torch.optim.RMSprop`, gives that optimizer's update.",
    "base_kwargs": "the arguments of such a class, other than `lr` and `maximize`.",
    "betas": "the decay rates of Adam's two moments.",
    "eps": "is added to Adam's divisor.",
    "early_eps": "adds `eps` before the bias correction, as Cooper does.",
    "amsgrad": "divides by the largest second moment so far.",
    "fused": "chooses Adam's fused kernel, which is the default where it exists.",
    "foreach": "chooses Adam's foreach kernels.",
    "differentiable": "has to be False. It exists so that Adam's arguments carry over.",
}
"""The options that `Method` supplies."""

_OF_SGD = dict.fromkeys(("momentum", "dampening", "nesterov"), "as in `torch.optim.SGD`.")
_OF_BASES = {name for options in BASES.values() for name in options}
_REFUSED = {
    Feature.BASE: {"base", "base_kwargs", *_OF_BASES},
    Feature.DECOUPLED_DECAY: {"decoupled_weight_decay"},
    Feature.POLICY: {"policy"},
    Feature.CAPTURE: {"capturable"},
}


def complete(method: Any) -> None:
    """Append the options that its docstring leaves out. A parent's words come before `SHARED`."""
    if not method.__doc__:  # as under `python -OO`
        return
    written, accepted = inspect.cleandoc(method.__doc__), _accepted(method)
    texts = {
        name: text + _needed_base(name) * ("base" in accepted)
        for name, text in (SHARED | editions.HELP | _OF_SGD).items()
    }
    for parent in reversed(method.__mro__[1:]):
        if hasattr(parent, "_family"):  # torch's own docstrings are not about our options
            texts |= _arguments(inspect.cleandoc(parent.__doc__ or ""))
    missing = accepted - _arguments(written).keys()
    entries = [f"{name}: {text}" for name, text in texts.items() if name in missing]
    method.__doc__ = "\n".join([written, "", HEADING, *map(_wrapped, entries)])


def _accepted(method: Any) -> set[str]:
    names, keywords = {*method._options, *method._settings}, Options
    for parent in method.__mro__:
        if hasattr(parent, "_family") and "__init__" in vars(parent):
            parameters = inspect.signature(parent.__init__).parameters
            names |= parameters.keys()
            if "options" in parameters and (typed := get_args(parameters["options"].annotation)):
                keywords = typed[0]  # from `**options: Unpack[...]`
                break
    names |= {"lr", *getattr(keywords, "__annotations__", ())}
    if "edition" in names:
        names |= editions.HELP.keys()
    return names.difference(*(_REFUSED.get(feature, ()) for feature in method._refuses))


def _arguments(docstring: str) -> dict[str, str]:
    """The entries under "Args:", each as one line. One entry may serve several names."""
    section = "".join(re.findall(r"^Args:\n((?:    .*\n?)+)", docstring, re.MULTILINE))
    entries = re.findall(r"^    (\w[\w, ]*): (.*(?:\n     .*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def _needed_base(name: str) -> str:
    owners = [f'"{key}"' for key, options in BASES.items() if name in options]
    return f" It needs the base {' or '.join(owners)}." if owners else ""


@cache
def _wrapped(entry: str) -> str:
    return textwrap.fill(entry, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
