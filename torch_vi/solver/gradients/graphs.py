"""Autograd's graphs: their Jacobians, and keeping one for a backward pass that comes later."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_vi._utils import private

_ROWS = 256  # of a Jacobian in one backward pass, each with its own copy of F's intermediates


class Graph:
    """A vector as a function of some leaves, as they were when it was computed."""

    def __init__(self, output: Tensor, inputs: list[Tensor]) -> None:
        self.output, self._sizes = output, [*map(Tensor.numel, inputs)]
        with torch.enable_grad():
            self._edges = [*map(torch.autograd.graph.get_gradient_edge, inputs)]

    def products(self, rows: Tensor) -> Tensor:
        """Each row times the Jacobian."""
        result = rows.new_zeros(len(rows), sum(self._sizes))
        chunks = zip(rows.split(_ROWS), result.split(_ROWS), strict=True)
        for chunk, out in chunks if self.output.requires_grad else ():
            found = torch.autograd.grad(
                self.output, self._edges, chunk,
                retain_graph=True, allow_unused=True, is_grads_batched=True,
            )  # fmt: skip
            for part, columns in zip(found, out.split(self._sizes, 1), strict=True):
                if part is not None:
                    columns.copy_(part.reshape(columns.shape))
        return result

    def jacobian(self) -> Tensor:
        return self.products(self.output.new_ones(len(self.output)).diag())


class Attached(torch.autograd.Function):
    """z, whose gradient goes to `field` by way of `pull_back`."""

    @staticmethod
    def forward(
        ctx: Any, field: Tensor, z: Tensor, pull_back: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.pull_back = pull_back
        return z.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return ctx.pull_back(gradient), None, None


def lasting(compute: Callable[[], Tensor], variables: list[Tensor]) -> Tensor:
    """A result whose graph has its own copy of the variables, since the next solve moves them."""
    storages = {variable.untyped_storage().data_ptr() for variable in variables}

    def pack(tensor: Tensor) -> tuple[Tensor, list[int]]:
        is_variable = (
            tensor.layout is torch.strided and tensor.untyped_storage().data_ptr() in storages
        )
        kept = tensor.detach().clone() if is_variable else tensor.detach()
        return kept, private.versions([kept])

    def unpack(packed: tuple[Tensor, list[int]]) -> Tensor:
        if private.versions(packed[:1]) != packed[1]:
            raise RuntimeError("a tensor that F depends on was changed between solve and backward")
        return packed[0]

    with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
        return compute()


def cut_off(field: Tensor, variables: list[Tensor]) -> None:
    """Keep the backward pass from adding to the variables' `.grad`, as they are no data."""
    own, nodes = set(variables), [field.grad_fn]
    seen: set[Any] = set()
    while nodes:
        node: Any = nodes.pop()
        children = [child for child, _ in node.next_functions]
        is_own = [getattr(child, "variable", None) in own for child in children]
        if any(is_own):
            node.register_hook(
                lambda gradients, _, cut=is_own: tuple(
                    None if is_cut else g for g, is_cut in zip(gradients, cut, strict=True)
                )
            )
        nodes += (new := {*children} - seen - {None})
        seen |= new
    # A change of dtype gives a leaf a new node. So the next solve's passes do not enter this graph.
    for variable in variables:
        data, variable.grad = variable.data, None
        variable.data = data.new_empty(0, dtype=torch.cfloat)
        variable.data = data
