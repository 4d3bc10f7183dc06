"""F's Jacobians, the step sizes that they suggest, and their reuse while F proves affine."""

from functools import cached_property

import torch
from torch import Tensor

from torch_vi.solver.flattened import Flattened
from torch_vi.solver.graphs import Graph


class Jacobian:
    """The matrices F′ of all problems, at the point z where F has the value `field`."""

    def __init__(self, flat: Flattened, z: Tensor, field: Tensor, matrix: Tensor) -> None:
        self._flat, self._z, self._field, self.matrix = flat, z, field, matrix

    @property
    def own_slopes(self) -> Tensor:
        """|F′ᵢᵢ|, as a copy that does not keep the matrices alive."""
        return self.matrix.diagonal(dim1=1, dim2=2).abs()

    @cached_property
    def steps(self) -> Tensor:
        """A step size t for each entry, so that t·F is in the units of z, whatever these are.

        It is 1/F′ᵢᵢ for an entry that only F′ᵢᵢ holds. A multiplier has no slope of its own, and
        gets its step from those of the variables that it acts on.
        """
        loops = (self._sizes * self._sizes.mT).nan_to_num_(0, 0)
        steps = loops.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(0, 0)
        steps = steps.where(steps > 0, times(loops, steps).reciprocal().nan_to_num(1, 1))
        for _ in range(3):  # Sinkhorn's iteration, toward tᵢ·Σ|F′ᵢⱼF′ⱼᵢ|·tⱼ = 1
            gains = steps * times(loops, steps)
            steps = steps * gains.masked_fill_(gains == 0, 1.0).rsqrt()
        if self._flat.is_separable.all():
            return steps
        return steps.where(self._flat.is_separable, self._flat.over_variables(steps, "amin"))

    def holds_at(self, z: Tensor, field: Tensor) -> Tensor:
        """For each problem, whether F has been affine up to rounding on the way to z."""
        misses = field - self._field - times(self.matrix, z - self._z)
        terms = times(self._sizes, z.abs() + self._z.abs()) + field.abs() + self._field.abs()
        return (misses.abs() <= 30 * self._flat.eps * terms).all(1)

    def is_that_of(self, graph: Graph) -> bool:
        """Whether the graph has the same matrices up to rounding, as a random row shows."""
        generator = torch.Generator().manual_seed(0)
        row = torch.rand(self._z.shape[1], generator=generator, device="cpu").to(self._z) + 0.5
        misses = graph.product(row.expand_as(self._z)) - row @ self.matrix
        return bool((misses.abs() <= 30 * self._flat.eps * (row @ self._sizes)).all())

    @cached_property
    def _sizes(self) -> Tensor:
        return self.matrix.abs()


class Jacobians:
    """Keeps the last one."""

    def __init__(self, flat: Flattened) -> None:
        self._flat = flat
        self.last: Jacobian | None = None

    def at(self, z: Tensor, field: Tensor, needed: Tensor) -> tuple[Jacobian, bool]:
        """One that is right for the problems that need it, and whether that is the last one."""
        if self.last is not None and self.last.holds_at(z, field)[needed].all():
            return self.last, True
        self.last = None  # before the next one takes its memory
        self.last = Jacobian(self._flat, z, field, self._flat.jacobian_at(z))
        return self.last, False


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]
