"""One parameter group with its state, as one step sees it."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor, nn

from torch_vi import _checks
from torch_vi.constraints.prox import Prox
from torch_vi.optim.bases import BASES, Group, State
from torch_vi.tensors import Part, at_least_single

ANSWER = "answer"
"""The slot of the output's running mean."""


class Player:
    """A group's parameters, their states, and its options as they stand now.

    It lives for one step, since schedulers edit the group and loading a state replaces it.
    """

    __slots__ = ("base", "group", "index", "lr", "point", "prox", "sign", "states")

    def __init__(self, index: int, group: Group, state: Mapping[Tensor, State]) -> None:
        self.index = index
        self.group = group
        self.point: Part = dict(enumerate(group["params"]))
        self.states = [state[parameter] for parameter in group["params"]]
        self.lr = _checks.non_negative("lr", group["lr"])
        self.sign = -1.0 if group["maximize"] else 1.0
        self.base = BASES[group["base"]]
        self.prox = Prox(group["constraint"], group["penalty"], scaled=self.base.scaled)

    def name(self, position: int) -> str:
        if "param_names" in self.group:
            return f"parameter {self.group['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def check(self) -> None:
        """Refuse parameters on which no step would be right."""
        if len(set(self.point.values())) < len(self.point):
            raise ValueError(
                f"group {self.index} lists a parameter twice, so it would move twice in a step. "
                "Remove repeats with list(dict.fromkeys(parameters))"
            )
        for position, parameter in self.point.items():
            if nn.parameter.is_lazy(parameter):
                raise ValueError(
                    f"{self.name(position)} has no shape yet. Run the lazy module once, and "
                    "then build the optimizer"
                )
            if not parameter.is_floating_point() or parameter.layout is not torch.strided:
                raise TypeError(
                    f"{self.name(position)} is a {parameter.layout} tensor of {parameter.dtype}, "
                    "but parameters must be dense, real and of floating point. Store a complex "
                    "one as torch.view_as_real(parameter)"
                )
            if self.prox.constraint is not None:
                try:
                    self.prox.constraint.check(parameter)
                except ValueError as error:
                    raise ValueError(f"{self.name(position)}: {error}") from None

    def allocate(self, slots: Iterable[str]) -> None:
        """Give each parameter its state: a count of the fields it has used, and zeroed slots."""
        names = (*slots, *self.base.slots(self.group))
        for position, state in enumerate(self.states):
            state["step"] = 0
            state.update({name: new_slot(name, self.point[position]) for name in names})

    def follow_parameters(self) -> None:
        """Give the state the dtype, device and layout that the parameters have now."""
        for position, state in enumerate(self.states):
            parameter = self.point[position]
            for name, slot in state.items():
                if name == "step":
                    continue
                if slot.shape != parameter.shape:
                    raise RuntimeError(
                        f"{self.name(position)} has changed its shape from {tuple(slot.shape)} to "
                        f"{tuple(parameter.shape)}. Build a new optimizer for it"
                    )
                if (
                    slot.dtype is not _slot_dtype(name, parameter)
                    or slot.device != parameter.device
                    or (slot.stride() != parameter.stride() and _is_dense(parameter))
                ):
                    fresh = new_slot(name, parameter)
                    state[name] = fresh if slot.is_meta else fresh.copy_(slot.detach())

    def gradients(self, addresses: set[int]) -> Part:
        """The gradients that there are. `addresses` are those of all parameters' memory."""
        found = {}
        for position, parameter in self.point.items():
            gradient = parameter.grad
            if gradient is None:
                continue
            if gradient.layout is not torch.strided:
                raise RuntimeError(
                    f"{self.name(position)} has a sparse gradient, and only dense ones are "
                    "supported. Pass sparse=False to the embedding"
                )
            # After `x.grad = y.detach()`, moving y would change the gradient under our hands.
            is_alias = addresses and type(gradient) is Tensor and gradient.data_ptr() in addresses
            if is_alias or gradient.dtype is not parameter.dtype:
                gradient = gradient.to(parameter.dtype, copy=True)
            found[position] = gradient
        return found

    def with_weight_decay(self, gradients: Part) -> Part:
        """Add weight_decay·z to F, so that it shrinks maximizing players too."""
        decay = self.group["weight_decay"]
        if not decay or self.group["decoupled_weight_decay"]:
            return gradients
        return {i: g.add(self.point[i], alpha=self.sign * decay) for i, g in gradients.items()}

    def count(self, field: Part) -> list[State]:
        """The states of the parameters in `field`, each having counted one more value of F."""
        states = [self.states[position] for position in field]
        for state in states:
            state["step"] += 1
        return states


def new_slot(name: str, parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter, dtype=_slot_dtype(name, parameter), requires_grad=False)


def _is_dense(parameter: Tensor) -> bool:
    return torch.empty_like(parameter, device="meta").stride() == parameter.stride()


def _slot_dtype(name: str, parameter: Tensor) -> torch.dtype:
    return at_least_single(parameter) if name == ANSWER else parameter.dtype
