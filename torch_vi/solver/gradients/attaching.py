"""Keeping the graph of F for a backward pass that comes later, and hanging a solution on it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_vi._utils import private
from torch_vi.solver.graphs import nodes_of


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
    own = set(variables)
    for node in nodes_of(field):
        is_own = [getattr(child, "variable", None) in own for child, _ in node.next_functions]
        if any(is_own):
            node.register_hook(
                lambda gradients, _, cut=is_own: tuple(
                    None if is_cut else g for g, is_cut in zip(gradients, cut, strict=True)
                )
            )
    # A change of dtype gives a leaf a new node. So the next solve's passes do not enter this graph.
    for variable in variables:
        data, variable.grad = variable.data, None
        variable.data = data.new_empty(0, dtype=torch.cfloat)
        variable.data = data
