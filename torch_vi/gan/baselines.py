"""The loops that people write with `torch.optim.Adam`, to compare our methods with."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints import Constraint
from torch_vi.outputs import Output, _Visit
from torch_vi.tensors import foreach

_DECOUPLED = "decoupled_weight_decay"
_OPTIONS = ("lr", "betas", "eps", "weight_decay", _DECOUPLED, "amsgrad")
_KERNELS = ("foreach", "fused")


class TorchAdam:
    """torch's own Adam and an average, behind as much of `Method`'s interface as a run uses."""

    def __init__(
        self, groups: list[dict[str, Any]], *, alternates: bool, output: Output, **options: Any
    ) -> None:
        own = {"params", "constraint", *(["steps"] if alternates else [])}
        for group in groups:
            for name in (options | group).keys() - own:
                checks.choice("option of torch.optim.Adam", name, (*_OPTIONS, *_KERNELS))
        shared = {"constraint": options.pop("constraint", None), "steps": options.pop("steps", 1)}
        groups = [shared | group for group in groups]
        self.constraints: list[Constraint | None] = [group.pop("constraint") for group in groups]
        turns = [(i,) for i, group in enumerate(groups) for _ in range(_steps(group))]
        self._turns = turns if alternates else [tuple(range(len(groups)))]
        self._adam = _adam([{"weight_decay": 0.0} | options | group for group in groups])
        self._parameters: list[Tensor] = [p for group in groups for p in group["params"]]
        self._average = [parameter.detach().clone() for parameter in self._parameters]
        self._output = output
        self.active_blocks = self._turns[0]
        self.iteration = self.operator_calls = 0

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        pairs = zip(self._adam.param_groups, self.constraints, strict=True)
        return [{**group, "constraint": constraint} for group, constraint in pairs]

    def step(self, closure: Callable[[], Any]) -> None:
        """One iteration. Adam passes over the player whose gradients the closure leaves None."""
        for turn in self._turns:
            self.active_blocks = turn
            closure()
            self._adam.step()
            self._project(turn)
            self.operator_calls += 1
        with torch.no_grad():
            share = self._output._share(_Visit(self.iteration + 1), {})
            torch._foreach_lerp_(self._average, self._parameters, share)
        self.iteration += 1

    @contextmanager
    def output(self) -> Iterator[None]:
        held = [parameter.detach().clone() for parameter in self._parameters]
        self._set(self._average)
        try:
            yield
        finally:
            self._set(held)

    def state_dict(self) -> dict[str, Any]:
        counts = {"iteration": self.iteration, "operator_calls": self.operator_calls}
        return {**self._adam.state_dict(), "average": self._average, **counts}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._adam.load_state_dict({key: state[key] for key in ("state", "param_groups")})
        for ours, theirs in zip(self._average, state["average"], strict=True):
            ours.copy_(theirs)
        self.iteration, self.operator_calls = state["iteration"], state["operator_calls"]

    @torch.no_grad()
    def _project(self, turn: tuple[int, ...]) -> None:
        for index in turn:
            if constraint := self.constraints[index]:
                for parameter in self._adam.param_groups[index]["params"]:
                    if parameter.grad is not None:
                        parameter.copy_(constraint.project(parameter))

    @torch.no_grad()
    def _set(self, values: list[Tensor]) -> None:
        foreach.copy_(self._parameters, values)


def _adam(groups: list[dict[str, Any]]) -> torch.optim.Optimizer:
    """AdamW if all decay is decoupled, since Adam has no such option in torch 2.6."""
    decoupled = {bool(group.get(_DECOUPLED)) for group in groups if group["weight_decay"]}
    kind = torch.optim.AdamW if decoupled == {True} else torch.optim.Adam
    for group in groups:  # torch checks the values that it gets as arguments, and no group's
        kind(**{k: value for k, value in group.items() if k != _DECOUPLED or len(decoupled) > 1})
    return kind(groups)


def _steps(group: dict[str, Any]) -> int:
    return checks.count("steps", group.pop("steps"))


BASELINES: Mapping[str, Callable[..., TorchAdam]] = {
    "torch-adam-alternating": partial(TorchAdam, alternates=True),
    "torch-adam-simultaneous": partial(TorchAdam, alternates=False),
}
