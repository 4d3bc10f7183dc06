"""A parameter group's tensors and their states: all of the group that its base may see."""

from collections.abc import Callable, Container, Hashable
from math import inf
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils import checks, distributed
from torch_vi.constraints.geometry import Entropy, ShardedEntropy
from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.state import State
from torch_vi.tensors import Part
from torch_vi.tensors.sharded import Shard, is_sharded, local

_MOST_KEPT = 8


class Members:
    """Tensors go by their position in the group. Numbers are read from `options` when needed.

    Attributes:
        options: the user's own dict, from `param_groups`.
        parameters: the user's own tensors, which have the `.grad`.
        tensors: what a move writes into. Of a sharded parameter, that is this process's part.
        states: those of the parameters that have had a gradient.
        slots: the names of the base's vectors.
        vectors: the stored vectors by name, which cover the same parameters as `states`.
        shards: the way from a sharded parameter's part to the whole and back.
    """

    def __init__(
        self, index: int, options: dict[str, Any], prox: Prox, slots: tuple[str, ...]
    ) -> None:
        self.index, self.options, self.slots = index, options, slots
        self.prox, self.has_prox = prox, bool(prox)
        self.parameters: list[Tensor] = list(options["params"])
        self.sign = -1.0 if options["maximize"] else 1.0
        self.states: dict[int, State] = {}
        self.vectors: dict[str, Part] = {name: {} for name in slots}
        self._kept: dict[Hashable, Any] = {}
        self.tensors: Part = {
            position: self.writable(parameter)
            for position, parameter in enumerate(self.parameters)
            if not nn.parameter.is_lazy(parameter) and parameter.is_floating_point()
        }
        self.shards = {i: Shard(p) for i, p in enumerate(self.parameters) if is_sharded(p)}
        split = {position: shard for position, shard in self.shards.items() if shard.splits_rows}
        if split and isinstance(prox.geometry, Entropy):
            prox.geometry = ShardedEntropy(prox.geometry.total, prox.geometry.shift, split)

    def writable(self, parameter: Tensor) -> Tensor:
        tensor: Tensor = local(parameter)
        return tensor

    def name(self, position: int) -> str:
        if "param_names" in self.options:
            return f"parameter {self.options['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def read_lr(self) -> float:
        lr = self.options["lr"]
        return lr if type(lr) is float and 0 <= lr < inf else checks.non_negative("lr", lr)

    def gradients(self, addresses: Container[int]) -> Part:
        """The gradients that there are. `addresses` are those of the memory that a step writes."""
        found = {}
        for position, parameter in enumerate(self.parameters):
            gradient = parameter.grad
            if gradient is None:
                continue
            if gradient.layout is not torch.strided:
                gradient = self.from_sparse(position, gradient)
            # After `x.grad = y.detach()`, moving y would change the gradient under our hands.
            is_alias = type(gradient) is Tensor and gradient.data_ptr() in addresses
            if is_alias or gradient.dtype is not parameter.dtype:
                gradient = gradient.to(parameter.dtype, copy=True)
            found[position] = gradient
        if self.shards:
            for position in sorted(self.shards.keys() & found.keys()):
                found[position] = self.shards[position].of_gradient(found[position])
        return found

    def from_sparse(self, position: int, gradient: Tensor) -> Tensor:
        raise RuntimeError(
            f"{self.name(position)} has a sparse gradient, and only dense ones are supported. "
            "Pass sparse=False to the embedding, or use the optimizers of torch_vi.compat"
        )

    def whole(self, position: int, tensor: Tensor) -> Tensor:
        """All of a tensor that is laid out as this parameter is. Every process has to ask."""
        return self.shards[position].gather(tensor) if position in self.shards else tensor

    def peers(self, position: int) -> distributed.Peers:
        """The processes that take the same step on this parameter, or on parts of it."""
        if position in self.shards:
            return self.shards[position].process_groups
        return distributed.replicas_of(self.parameters[position])

    def kept(
        self, key: Hashable, make: Callable[[], Any], is_valid: Callable[[Any], bool] = bool
    ) -> Any:
        """What the base would otherwise make anew in each step. No resume needs it."""
        if key not in self._kept or not is_valid(self._kept[key]):
            if len(self._kept) >= _MOST_KEPT + len(self.shards):
                self._kept.clear()
            self._kept[key] = make()
        return self._kept[key]
