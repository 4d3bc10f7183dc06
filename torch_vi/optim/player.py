"""One parameter group with its state, as a step sees it."""

from collections.abc import Iterable, Mapping
from math import inf
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils import checks
from torch_vi.constraints.geometry import EUCLIDEAN, Entropy, ShardedEntropy
from torch_vi.constraints.prox import Prox
from torch_vi.optim.bases import Batch, Group, State
from torch_vi.optim.foreign import PREFIX, base_of
from torch_vi.tensors import Part, at_least_single
from torch_vi.tensors.memory import ORDINARY
from torch_vi.tensors.sharded import Shard, is_sharded, local

ANSWER = "answer"
"""The slot of the output's running mean."""

MEAN_FIELD = "mean_field"
"""The slot of a method's running mean of F."""

_MEANS = (ANSWER, MEAN_FIELD)  # in half precision they would stall


class Player:
    """A group's parameters, their states, and the base and the prox that its options name.

    Schedulers edit the group and loading a state replaces it. So numbers are read from `group` when
    they are needed, and whatever else is kept here has to be checked by `describes`.

    Attributes:
        point, states: what a step works on. Of a sharded parameter, that is this process's part.
        shards: the sharded parameters, by position.
    """

    __slots__ = (
        *("_constraint", "_penalty", "base", "group", "has_prox", "index", "parameters", "point"),
        *("prox", "shards", "sign", "states"),
    )

    def __init__(self, index: int, group: Group, state: Mapping[Tensor, Any]) -> None:
        self.index = index
        self.group = group
        self.parameters: list[Tensor] = list(group["params"])
        self.point: Part = dict(enumerate(self.parameters))
        self.states: list[State] = [state[parameter] for parameter in self.parameters]
        self.sign = -1.0 if group["maximize"] else 1.0
        self.base = base_of(group)
        self._constraint, self._penalty = group["constraint"], group["penalty"]
        self.prox = Prox(self._constraint, self._penalty, scaled=self.base.scaled)
        self.has_prox = bool(self.prox)
        self.base.check(self.prox)
        self.shards: dict[int, Shard] = {}
        if not ORDINARY.issuperset(map(type, self.parameters)):
            self._find_shards(state)

    def describes(self, group: Group) -> bool:
        """Whether this is still the group, with the same parameters, sign, base and prox."""
        return (
            group is self.group
            and group["constraint"] is self._constraint
            and group["penalty"] is self._penalty
            and (-1.0 if group["maximize"] else 1.0) == self.sign
            and base_of(group) is self.base
            and len(group["params"]) == len(self.parameters)
            and all(map(is_, group["params"], self.parameters))
        )

    @property
    def lr(self) -> float:
        lr = self.group["lr"]
        return lr if type(lr) is float and 0 <= lr < inf else checks.non_negative("lr", lr)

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
        if self.shards:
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
        if not (gradients and (decay := self.decay(decoupled=False))):
            return gradients
        points = [self.point[position] for position in gradients]
        sums = torch._foreach_add([*gradients.values()], points, alpha=self.sign * decay)
        return dict(zip(gradients, sums, strict=True))

    def lift(self, support: Part, step: float) -> Part:
        """The mirror images from which these parameters take a step of this size."""
        point = self.point
        images = point if len(support) == len(point) else {i: point[i] for i in support}
        if self.prox.geometry is not EUCLIDEAN:
            images = self.prox.geometry.lift(images)
        if self.group["weight_decay"] and (decay := self.decay(decoupled=True)):
            torch._foreach_mul_([*images.values()], 1 - step * decay)
        return images

    def lower(self, images: Part, step: float) -> None:
        """End a step of this size: the parameters become the prox of these images."""
        prox = self.prox
        if prox.geometry is not EUCLIDEAN:
            prox.geometry.lower_(self.point, images)
        elif self.has_prox:
            for i in images:
                metric = self.base.metric(self.states[i], self.group) if prox.needs_metric else None
                self.apply_(prox, i, step, metric)

    def count(self, field: Part) -> Batch:
        """What the base needs of the parameters in `field`, which count one more value of F."""
        points, states = [], []
        for position in field:
            state = self.states[position]
            state["step"] += 1
            states.append(state)
            points.append(self.point[position])
        return Batch([*field.values()], points, states, self.group, self.prox.geometry)

    def whole(self, position: int, tensor: Tensor) -> Tensor:
        """All of a tensor that is laid out as this parameter is. Every process has to ask."""
        return self.shards[position].gather(tensor) if position in self.shards else tensor

    def apply_(self, prox: Prox, position: int, step: float, metric: Tensor | None = None) -> None:
        """Replace the parameter by its prox."""
        point, shard = self.point[position], self.shards.get(position)
        if shard is None or prox.acts_by_rows(are_split=shard.splits_rows):
            prox.apply_(point, step, metric)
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
