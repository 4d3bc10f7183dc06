"""The optimizers of Gidel's `optim` package and of Cooper, for scripts that were written for those.

With only the import changed, a run repeats theirs to rounding. Unlike the library's own classes:

- Adam's `eps` is added to √v before the bias correction, which is `early_eps=True`. That makes it
  32 times as large in the first step, and so damps the smallest gradients. Without it, 20
  iterations on a small network differ from Cooper's by 8e-7, or 8e-5 with a 100 times smaller loss.
- They write the weights through `.data`. So a critic may move between two backward passes over one
  graph, and autograd does not object.
- They take sparse gradients, as Cooper's indexed multipliers give them.
- `extrapolation()` may be called several times before a `step()`, and `step()` returns to where the
  first began, whatever has been written into the weights since.
- The first optimistic step is twice as long as a plain one.

They differ from the originals in two ways. A parameter that has no gradient in the second half-step
returns to where the iteration began. And weight decay is never written into `.grad`, so a gradient
that is used twice does not decay twice.

Gidel, Berard, Vignoud, Vincent and Lacoste-Julien (2019), *A variational inequality perspective on
generative adversarial networks*.
"""

from collections.abc import Container, Sequence
from typing import Any

from torch import Tensor

from torch_vi import optim
from torch_vi._utils import private
from torch_vi.optim._core.closures import Closure
from torch_vi.optim._core.group import Group
from torch_vi.optim._core.method import Phase
from torch_vi.optim._core.point import Point
from torch_vi.tensors import Part, Vector
from torch_vi.tensors.sharded import local

__all__ = ["OMD", "ExtraAdam", "ExtraSGD", "OptimisticAdam"]


class _UnseenByAutograd(Group):
    follows_edits = False

    def writable(self, parameter: Tensor) -> Tensor:
        tensor: Tensor = local(parameter).data
        return tensor

    def gradients(self, addresses: Container[int]) -> Part:
        for position in self.states:  # a closure may have assigned to `.data`
            self.tensors[position] = self.writable(self.parameters[position])
        return super().gradients(addresses)

    def from_sparse(self, position: int, gradient: Tensor) -> Tensor:
        return gradient.to_dense()


class _Extragradient(optim.ExtraGradient):
    _group_class = _UnseenByAutograd

    def extrapolation(self, closure: Closure | None = None) -> Any:
        """Look ahead from the present point. The next `step()` returns to where the first began."""
        return self._half_step(closure)

    def _phases(self) -> Sequence[Phase]:
        further = [self._look_further] * self.phase if self._loop.is_extrapolating else []
        return self._extrapolate, *further, self._update

    def _look_further(self, z: Point, field: Vector) -> None:
        z.move(field, z.option("extrapolation_lr", default=z.lr))

    def _update(self, z: Point, field: Vector) -> None:
        # Theirs end an iteration in new memory, so a graph that is still in use keeps seeing the
        # look-ahead weights.
        for group in z.groups:
            for position in group.states.keys() - group.shards.keys():
                parameter = group.parameters[position]
                if private.may_be_in_a_graph(parameter):
                    parameter.data = group.tensors[position] = parameter.data.clone()
        super()._update(z, field)


class ExtraSGD(_Extragradient, optim.ExtraSGD):
    """`vi.ExtraSGD`, with the differences that this module lists."""


class ExtraAdam(_Extragradient, optim.ExtraAdam):
    """`vi.ExtraAdam`, with the differences that this module lists."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"early_eps": True, **options})


class OMD(optim.OperatorExtrapolation):
    """Optimistic descent, z⁺ = z − γ(2F(z) − F(z⁻)), where the first F(z⁻) counts as zero."""

    _group_class = _UnseenByAutograd

    def _update(self, z: Point, field: Vector) -> None:
        z.move(field, z.lr, previous=z["previous"], optimism=z.option("optimism"))
        self._record(z, z.params, z.lr)


class OptimisticAdam(optim.OptimisticAdam, OMD):
    """`vi.OptimisticAdam`, with the differences that this module lists."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"early_eps": True, **options})
