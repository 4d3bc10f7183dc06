"""One parameter group, as a step sees it: its tensors, their states, its base and its prox."""

from collections.abc import Callable, Container, Hashable, Iterable
from math import inf
from typing import Any

import torch
from torch import Tensor, nn

from torch_vi._utils import checks, distributed
from torch_vi.constraints.geometry import Entropy, ShardedEntropy
from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.state import Layout, Progress, State, fit
from torch_vi.optim.bases import base_of
from torch_vi.optim.bases.roles import role_of
from torch_vi.tensors import Number, Part, packing
from torch_vi.tensors.memory import is_dense
from torch_vi.tensors.sharded import Shard, is_sharded, local

_MOST_KEPT = 8


class Group:
    """Tensors go by their position in the group. Numbers are read from `options` when needed.

    Attributes:
        options: the user's own dict, from `param_groups`.
        role: which player it is.
        parameters: the user's own tensors, which have the `.grad`.
        tensors: what a move writes into. Of a sharded parameter, that is this process's part.
        states: those of the parameters that have had a gradient.
        slots: the names of the base's vectors.
        vectors: the stored vectors by name, which cover the same parameters as `states`.
        shards: the way from a sharded parameter's part to the whole and back.
        is_uniform: whether the tensors with a state are dense, and of one dtype on one device.
    """

    follows_edits = True
    """Whether weights that are loaded between two half-steps replace the anchor."""

    def __init__(self, index: int, options: dict[str, Any]) -> None:
        self.index = index
        self.options = options
        self.parameters: list[Tensor] = list(options["params"])
        self.sign = -1.0 if options["maximize"] else 1.0
        self.role = role_of(options.get("adversary"), self.parameters)
        self.base = base_of(options, self.role)
        self.base.complete(options)
        self.prox = Prox(options["constraint"], options["penalty"], scaled=self.base.scaled)
        self.base.check(self.prox)
        self.has_prox = bool(self.prox)
        self.states: dict[int, State] = {}
        self.slots = self.base.slots(options)
        self.vectors: dict[str, Part] = {name: {} for name in self.slots}
        self.is_uniform = True
        self._decayed: Part = {}
        self._kept: dict[Hashable, Any] = {}
        self.tensors: Part = {
            position: self.writable(parameter)
            for position, parameter in enumerate(self.parameters)
            if not nn.parameter.is_lazy(parameter) and parameter.is_floating_point()
        }
        self.shards = {i: Shard(p) for i, p in enumerate(self.parameters) if is_sharded(p)}
        split = {position: shard for position, shard in self.shards.items() if shard.splits_rows}
        if split and isinstance(self.prox.geometry, Entropy):
            self.prox.geometry = ShardedEntropy(
                self.prox.geometry.total, self.prox.geometry.shift, split
            )

    def writable(self, parameter: Tensor) -> Tensor:
        tensor: Tensor = local(parameter)
        return tensor

    def name(self, position: int) -> str:
        if "param_names" in self.options:
            return f"parameter {self.options['param_names'][position]!r}"
        return f"parameter {position} of group {self.index}"

    def check(self) -> None:
        """Refuse parameters on which no step would be right. Others are checked when they train."""
        if len(set(self.parameters)) < len(self.parameters):
            raise ValueError(
                f"group {self.index} lists a parameter twice, so it would move twice in a step. "
                "Remove repeats with list(dict.fromkeys(parameters))"
            )
        for position, parameter in enumerate(self.parameters):
            if position in self.tensors or parameter.dtype.is_complex:
                self.check_parameter(position)

    def check_parameter(self, position: int) -> None:
        parameter = self.parameters[position]
        if not parameter.is_floating_point() or parameter.layout is not torch.strided:
            raise TypeError(
                f"{self.name(position)} is a {parameter.layout} tensor of {parameter.dtype}, but "
                "parameters must be dense, real and of floating point. Store a complex one as "
                "torch.view_as_real(parameter)"
            )
        if self.prox.constraint is not None:
            try:
                self.prox.constraint.check(parameter)
            except ValueError as error:
                raise ValueError(f"{self.name(position)}: {error}") from None

    def attach(self, position: int, state: State, layout: Layout, progress: Progress) -> bool:
        """Take in a parameter's state, and make what it lacks. It answers as `fit` does."""
        parameter = self.parameters[position]
        self.base.fit(state, parameter, self.options)
        is_new = fit(state, parameter, layout, progress)
        self.states[position] = state
        for name, part in self.vectors.items():
            part[position] = local(state[name])
        tensor = self.tensors[position] = self.writable(parameter)
        first = self.tensors[next(iter(self.states))]
        is_alike = (tensor.dtype, tensor.device) == (first.dtype, first.device)
        self.is_uniform = self.is_uniform and is_alike and is_dense(tensor)
        return is_new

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

    def decay(self, *, decoupled: bool) -> float:
        """The weight decay of this kind, unless the base applies it."""
        options = self.options
        if self.base.decays(options) or options["decoupled_weight_decay"] != decoupled:
            return 0.0
        return float(options["weight_decay"])

    def with_weight_decay(self, gradients: Part) -> Part:
        """Add weight_decay·z to F, which shrinks maximizing players too. The sums are reused."""
        if not (gradients and (decay := self.decay(decoupled=False))):
            return gradients
        tensors = [self.tensors[position] for position in gradients]
        if not tensors[0].is_cpu:  # an accelerator's allocator keeps freed memory at hand
            sums = torch._foreach_add([*gradients.values()], tensors, alpha=self.sign * decay)
            return dict(zip(gradients, sums, strict=True))
        for (position, gradient), tensor in zip(gradients.items(), tensors, strict=True):
            if position not in self._decayed:
                self._decayed[position] = torch.empty_like(tensor)
            torch.add(gradient, tensor, alpha=self.sign * decay, out=self._decayed[position])
        return {position: self._decayed[position] for position in gradients}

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

    def project_(self, positions: Iterable[int], step: Number | None) -> None:
        """The prox after a step of this size. With None, the shortest way into the set."""
        prox = (
            self.prox
            if step is not None or not self.prox.penalty
            else Prox(self.prox.constraint, None)
        )
        is_scaled = step is not None and self.base.scaled and prox.needs_metric
        positions, size = [*positions], 0.0 if step is None else step
        tensors = [self.tensors[position] for position in positions]
        for rows in packing.alike(tensors, map(self._prox_kind, positions)):
            alike, points = [positions[row] for row in rows], [tensors[row] for row in rows]
            metrics = self.base.metrics(self, alike) if is_scaled else None
            shard = self.shards.get(alike[0])
            if shard is None or prox.acts_by_rows(are_split=shard.splits_rows):
                prox.apply_(points, size, metrics)
            else:
                metric = shard.gather(metrics[0]) if metrics else None
                points[0].copy_(shard.cut(prox(shard.gather(points[0]), size, metric)))

    def _prox_kind(self, position: int) -> tuple[int, ...]:
        """A shard goes by itself, and a metric's bias correction depends on the count."""
        count = self.states[position]["step"]
        return position if position in self.shards else -1, count if type(count) is int else -1
