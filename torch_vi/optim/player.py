"""One parameter group with its state, as one step sees it."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi import _checks
from torch_vi.constraints.geometry import Entropy, ShardedEntropy
from torch_vi.constraints.prox import Prox
from torch_vi.optim.bases import Batch, Group, State
from torch_vi.optim.foreign import PREFIX, base_of
from torch_vi.tensors import Part, at_least_single
from torch_vi.tensors.memory import ORDINARY
from torch_vi.tensors.sharded import Shard, is_sharded, local

ANSWER = "answer"
"""The slot of the output's running mean."""

_MEANS = (ANSWER, "mean_field")  # in half precision they would stall


class Player:
    """A group's parameters, their states, and its options as they stand now.

    It lives for one step, since schedulers edit the group and loading a state replaces it.

    Attributes:
        point, states: what a step works on. Of a sharded parameter, that is this process's part.
        shards: the sharded parameters, by position.
    """

    __slots__ = (
        *("base", "group", "index", "is_ordinary", "lr", "parameters", "point", "prox"),
        *("shards", "sign", "states"),
    )

    def __init__(self, index: int, group: Group, state: Mapping[Tensor, Any]) -> None:
        self.index = index
        self.group = group
        self.parameters: list[Tensor] = group["params"]
        self.point: Part = dict(enumerate(self.parameters))
        self.states: list[State] = [state[parameter] for parameter in self.parameters]
        self.lr = _checks.non_negative("lr", group["lr"])
        self.sign = -1.0 if group["maximize"] else 1.0
        self.base = base_of(group)
        self.prox = Prox(group["constraint"], group["penalty"], scaled=self.base.scaled)
        self.base.check(self.prox)
        self.shards: dict[int, Shard] = {}
        self.is_ordinary = ORDINARY.issuperset(map(type, self.parameters))
        if not self.is_ordinary:
            self._find_shards(state)

    def _find_shards(self, state: Mapping[Tensor, Any]) -> None:
        for position, parameter in enumerate(self.parameters):
            if is_sharded(parameter):
                self.states[position] = self.shards[position] = Shard(parameter, state[parameter])
                self.point[position] = local(parameter)
        split = {position: shard for position, shard in self.shards.items() if shard.splits_rows}
        if split and isinstance(self.prox.geometry, Entropy):
            self.prox.geometry = ShardedEntropy(self.prox.geometry.total, split)

    def name(self, position: int) -> str:
        if "param_names" in self.group:
            return f"parameter {self.group['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def check(self) -> None:
        """Refuse parameters on which no step would be right."""
        if len(set(self.parameters)) < len(self.parameters):
            raise ValueError(
                f"group {self.index} lists a parameter twice, so it would move twice in a step. "
                "Remove repeats with list(dict.fromkeys(parameters))"
            )
        for position, parameter in enumerate(self.parameters):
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
        for parameter, state in zip(self.parameters, self.states, strict=True):
            state.update(new_state(parameter, self.group, slots))

    def follow_parameters(self) -> None:
        """Give the state the dtype, device and layout that the parameters have now."""
        for position, parameter in enumerate(self.parameters):
            if position in self.shards:
                continue
            state = self.states[position]
            for name, slot in state.items():
                if name == "step" or (name.startswith(PREFIX) and not follows(slot, parameter)):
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
        for position, parameter in enumerate(self.parameters):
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
        for position in self.shards.keys() & found.keys():
            found[position] = self.shards[position].of_gradient(found[position])
        return found

    def decay(self, *, decoupled: bool) -> float:
        """The weight decay of this kind that is ours to apply."""
        group = self.group
        is_ours = group["weight_decay"] and not self.base.decays(group)
        return (
            group["weight_decay"]
            if is_ours and group["decoupled_weight_decay"] == decoupled
            else 0.0
        )

    def with_weight_decay(self, gradients: Part) -> Part:
        """Add weight_decay·z to F, so that it shrinks maximizing players too."""
        if not (decay := self.decay(decoupled=False)):
            return gradients
        return {i: g.add(self.point[i], alpha=self.sign * decay) for i, g in gradients.items()}

    def count(self, field: Part) -> Batch:
        """What the base needs of the parameters in `field`, which count one more value of F."""
        states = [self.states[position] for position in field]
        for state in states:
            state["step"] += 1
        points = [self.point[position] for position in field]
        return Batch([*field.values()], points, states, self.group, self.prox.geometry)

    def whole(self, position: int, tensor: Tensor) -> Tensor:
        """All of a tensor that is laid out as this parameter is. Every process has to ask."""
        return self.shards[position].gather(tensor) if position in self.shards else tensor

    def apply_(self, prox: Prox, position: int, step: float, metric: Tensor | None = None) -> None:
        """Replace the parameter by its prox."""
        point, shard = self.point[position], self.shards.get(position)
        if shard is None or prox.acts_by_rows(are_split=shard.splits_rows):
            point.copy_(prox(point, step, metric))
        else:
            whole_metric = None if metric is None else shard.gather(metric)
            point.copy_(shard.cut(prox(shard.gather(point), step, whole_metric)))


def new_state(parameter: Tensor, group: Group, slots: Iterable[str]) -> dict[str, Any]:
    """A count of the values of F that the parameter has used, and zeroed slots."""
    base = base_of(group)
    zeros = {name: new_slot(name, parameter) for name in (*slots, *base.slots(group))}
    return {"step": 0, **zeros, **base.further_state(parameter, group)}


def new_slot(name: str, parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter, dtype=_slot_dtype(name, parameter), requires_grad=False)


def follows(value: Any, parameter: Tensor) -> bool:
    """Whether a value in a foreign base's state has an entry for each of the parameter's."""
    is_like = isinstance(value, Tensor) and value.shape == parameter.shape
    return is_like and parameter.ndim > 0 and value.is_floating_point()


def _is_dense(parameter: Tensor) -> bool:
    return torch.empty_like(parameter, device="meta").stride() == parameter.stride()


def _slot_dtype(name: str, parameter: Tensor) -> torch.dtype:
    return at_least_single(parameter) if name in _MEANS else parameter.dtype
