"""Products with the Jacobian of F, from a tape that is checked against the closure."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_vi._utils.sampling import RandomState
from torch_vi.diagnosis import differences
from torch_vi.diagnosis.held import HeldClosure
from torch_vi.diagnosis.replay import Replay
from torch_vi.diagnosis.space import Space, Variable
from torch_vi.diagnosis.tape import Tape
from torch_vi.optim import OperatorError
from torch_vi.tensors import at_least_single, widest

Product = Callable[[Tensor], Tensor]

# At which the tape is checked. The longest is for an F that seems constant, and the short ones are
# for a closure that branches.
_DISTANCES = (2.0**-5, 1.0, 2.0**-10, 2.0**-15)


class Jacobian:
    """J at the present point, between the directions in which the players can move.

    Attributes:
        space: of the variables that get a gradient. An optimizer skips the others.
        products: how many have been taken.
        accuracy: the relative error of one product.
        repeats: whether the closure gave the same F twice.
        is_exact: whether the products come from autograd, and not from differences.
    """

    def __init__(self, closure: Callable[[], Any], variables: Sequence[Variable]) -> None:
        self.closure = HeldClosure(closure, [variable.tensor for variable in variables])
        tape = Tape(self.closure.parameters, self.closure.devices)
        gradients = self.closure(tape=tape)
        self._used = [i for i, gradient in enumerate(gradients) if gradient is not None]
        if not self._used:
            raise RuntimeError(
                "the closure left no gradient on any of the parameters. It must compute the loss "
                "from them and call backward()"
            )
        self.space = Space([variables[i] for i in self._used])
        self._outputs = [tape.describe(gradients[i]) for i in self._used]
        self._point = self.space.join(self.space.tensors)
        self._gradient = self.space.join(gradients[i] for i in self._used)
        if not self._gradient.isfinite().all():
            raise OperatorError(
                "F is NaN or infinite at the present point, so it has no Jacobian there. "
                "Diagnose an earlier point, such as the start or the last checkpoint"
            )
        self.products, self.accuracy, self.is_exact = 0, 16 * self.space.eps, True
        self.repeats = True
        self._times, self._transposed_times = self._find_products(tape)

    def times(self, vector: Tensor) -> Tensor:
        return self._finish(self._signed(self._times(vector)), vector)

    def transposed_times(self, vector: Tensor) -> Tensor:
        return self._finish(self._transposed_times(self._signed(vector)), vector)

    def noise(self) -> float:
        """The size below which J is rounding. On a simplex, much of a product may cancel."""
        vector = self.space.random()
        return self.accuracy * norm(self._times(vector)) / (norm(vector) or 1.0)

    def _signed(self, vector: Tensor) -> Tensor:
        signs = [variable.sign for variable in self.space.variables]
        return self.space.scaled(vector, signs) if -1 in signs else vector

    def _finish(self, product: Tensor, vector: Tensor) -> Tensor:
        self.products += 1
        if any(decays := [variable.weight_decay for variable in self.space.variables]):
            product = product + self.space.scaled(vector, decays)
        if not product.isfinite().all():
            raise OperatorError(
                "F is finite at the present point, but its Jacobian is not, as for a root or a "
                "norm at 0. Diagnose a point nearby, or add a small number under the root"
            )
        return self.space.tangent(product)

    def _find_products(self, tape: Tape) -> tuple[Product, Product]:
        obstacle = self._check(tape)
        if obstacle is None:
            try:
                with self._replaying():
                    return self._differentiate(tape)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                obstacle = _first_line(error)
        self.is_exact = False
        matrix, self.accuracy = differences.jacobian(
            self._evaluate, self.space, obstacle, repeats=self.repeats
        )
        return matrix.mv, matrix.T.mv

    def _check(self, tape: Tape) -> str | None:
        """Why the tape is not F, if it is not.

        What went through NumPy or `item` is a constant on the tape, and shows at another point.
        Values are compared and no slopes, so kinks and low precision do no harm.
        """
        # Some kernels add in another order each time.
        jitter = norm(self._evaluate(self._point) - self._gradient)
        if not jitter <= 100 * self.space.eps * norm(self._gradient):
            self.repeats = False
            return tape.obstacle
        obstacle = None
        for distance in _DISTANCES:
            if obstacle and distance > _DISTANCES[0]:
                continue
            point = self._nearby(distance)
            try:
                actual = self._evaluate(point)
                with self._replaying():
                    replay = Replay(tape, self._inputs(point), differentiable=False)
                    error = norm(self.space.join(map(replay.read, self._outputs)) - actual)
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, ValueError) as failure:  # the point may be outside F's domain
                obstacle = _first_line(failure)
                continue
            change = norm(actual - self._gradient)
            if not math.isfinite(change):
                obstacle = obstacle or "it is not finite at points nearby"
            elif not error <= 1e-3 * change + 4 * jitter:
                obstacle = "a part of it is computed outside torch, as by NumPy or from item()"
            elif change > 100 * jitter:
                return None
        return obstacle

    def _nearby(self, distance: float) -> Tensor:
        """A feasible point at which each entry has kept its sign, so that F is defined there."""
        parts = []
        shares = self.space.split(self.space.random().sigmoid())
        for variable, share in zip(self.space.variables, shares, strict=True):
            value = variable.tensor.detach()
            length = max(distance, 8 * torch.finfo(value.dtype).eps) * (1 + value.abs())
            shift = (share.to(value) * length).copysign(value)
            moved = value + shift
            if constraint := variable.constraint:
                # On the boundary, the projection undoes one of the two moves.
                outward, inward = constraint.project(moved), constraint.project(value - shift)
                moved = value.lerp(outward.lerp(inward, 0.25), 0.75)
            parts.append(moved)
        return self.space.join(parts)

    def _inputs(self, point: Tensor) -> list[Tensor]:
        values = [parameter.detach() for parameter in self.closure.parameters]
        for i, value in zip(self._used, self.space.point(point), strict=True):
            values[i] = torch.empty_like(values[i]).copy_(value)
        return values

    def _evaluate(self, point: Tensor) -> Tensor:
        gradients = self.closure(self._inputs(point))
        return self.space.join(gradients[i] for i in self._used)

    @contextmanager
    def _replaying(self) -> Iterator[None]:
        state = RandomState(self.closure.devices)
        try:
            with torch.autocast(self.space.device.type, enabled=False):  # the casts are on the tape
                yield
        finally:
            state.restore()

    def _differentiate(self, tape: Tape) -> tuple[Product, Product]:
        values = [value.to(at_least_single(value)) for value in self._inputs(self._point)]
        inputs = [values[i].requires_grad_() for i in self._used]
        outputs = list(map(Replay(tape, values, differentiable=True).read, self._outputs))
        # Jᵀu is linear in u, so its own backward pass multiplies by J.
        weights = [torch.zeros_like(output, requires_grad=True) for output in outputs]
        pulled = _backward(outputs, inputs, weights, create_graph=True)

        def times(vector: Tensor) -> Tensor:
            return self.space.join(_backward(pulled, weights, self.space.split(vector)))

        def transposed_times(vector: Tensor) -> Tensor:
            return self.space.join(_backward(outputs, inputs, self.space.split(vector)))

        times(self._point)  # a missing derivative shows only when it is needed
        return times, transposed_times


def norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector, dtype=widest(vector)))


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") or type(error).__name__


def _backward(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    weights: Sequence[Tensor],
    *,
    create_graph: bool = False,
) -> Sequence[Tensor | None]:
    pairs = zip(outputs, weights, strict=True)
    live = [(out, weight.to(out)) for out, weight in pairs if out is not None and out.requires_grad]
    if not live:
        return [None] * len(inputs)
    ends, seeds = zip(*live, strict=True)
    return torch.autograd.grad(
        ends, inputs, seeds, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
