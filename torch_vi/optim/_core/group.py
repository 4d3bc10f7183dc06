"""One parameter group, as a step sees it: its members, with their base and their prox."""

from collections.abc import Iterable
from typing import Any

import torch

from torch_vi.constraints.prox import Prox
from torch_vi.optim._core.base import Bundle, Plain
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import Layout, Progress, State, fit
from torch_vi.tensors import Number, Part, packing
from torch_vi.tensors.packing import is_dense
from torch_vi.tensors.sharded import local


class Group(Members):
    """It takes in the parameters' states, adds the weight decay, and projects.

    Attributes:
        role: which player it is.
        is_uniform: whether the tensors with a state are dense, and of one dtype on one device.
    """

    follows_edits = True
    """Whether weights that are loaded between two half-steps replace the anchor."""

    def __init__(self, index: int, options: dict[str, Any], role: str, base: Plain) -> None:
        base.complete(options)
        prox = Prox(options["constraint"], options["penalty"], scaled=base.scaled)
        base.check(prox)
        super().__init__(index, options, prox, base.slots(options))
        self.role, self.base, self.is_uniform = role, base, True
        self._decayed: Part = {}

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

    def add_weight_decay(self, bundle: Bundle) -> None:
        """`with_weight_decay` for a bundle, whose field it replaces."""
        field = dict(zip(bundle.positions, bundle.field, strict=True))
        bundle.field = [*self.with_weight_decay(field).values()]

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
