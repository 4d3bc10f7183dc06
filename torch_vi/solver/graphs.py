"""Jacobians from autograd's graphs, for all problems of a batch at once."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_ENTRIES = 2**20
"""Rows of a Jacobian share a backward pass, as far as no intermediate gets more entries."""
_FEWEST_ROWS = 8
"""For fewer, plain passes are faster."""


class Graph:
    """A matrix with a row for each problem, as a function of some leaves as they were then."""

    def __init__(self, output: Tensor, inputs: list[Tensor]) -> None:
        self.output, self._sizes = output, [leaf.numel() // len(output) for leaf in inputs]
        with torch.enable_grad():
            self._edges = [*map(torch.autograd.graph.get_gradient_edge, inputs)]
        self._rows_at_once = 0

    def product(self, row: Tensor) -> Tensor:
        """Each problem's row times its Jacobian."""
        return self.products(row[:, None])[:, 0]

    def products(self, rows: Tensor) -> Tensor:
        """The same for several rows of each problem, in the shape (problems, rows, entries)."""
        result = rows.new_zeros(*rows.shape[:2], sum(self._sizes))
        if not self.output.requires_grad:
            return result
        count = 1 if rows.shape[1] == 1 else self._rows_at_once or self._measure()
        for chunk, out in zip(rows.split(count, 1), result.split(count, 1), strict=True):
            found = self._backward(chunk[:, 0] if count == 1 else chunk.transpose(0, 1))
            for part, columns in zip(found, out.transpose(0, 1).split(self._sizes, 2), strict=True):
                if part is not None:
                    columns.copy_(part.reshape(columns.shape))
        return result

    def jacobian(self) -> Tensor:
        count, size = self.output.shape
        return self.products(self.output.new_ones(size).diag().expand(count, size, size))

    def couples_problems(self) -> bool:
        """Whether a random half of the problems and the other half depend on each other."""
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(len(self.output), generator=generator, device="cpu")
        half = (order % 2 == 0).to(self.output.device)[:, None]
        weights = torch.rand(self.output.shape, generator=generator, device="cpu").to(self.output)
        return any((self.product(weights * own).abs() * ~own > 0).any() for own in (half, ~half))

    def _backward(self, rows: Tensor) -> tuple[Tensor | None, ...]:
        return torch.autograd.grad(
            self.output, self._edges, rows,
            retain_graph=True, allow_unused=True, is_grads_batched=rows.ndim == 3,
        )  # fmt: skip

    def _measure(self) -> int:
        """How many rows fit into one pass, from the largest intermediate of a plain pass."""
        sizes = [1]

        def note(gradients: tuple[Tensor | None, ...]) -> None:
            sizes.extend(gradient.numel() for gradient in gradients if gradient is not None)

        handles = [node.register_prehook(note) for node in nodes_of(self.output)]
        try:
            self._backward(torch.ones_like(self.output))
        finally:
            for handle in handles:
                handle.remove()
        # In a batch, each row also gets its own copy of the matrices that it is multiplied by.
        count, size = self.output.shape
        rows = _ENTRIES // (max(sizes) * (size if count > 1 else 1))
        self._rows_at_once = rows if rows >= _FEWEST_ROWS else 1
        return self._rows_at_once


def nodes_of(output: Tensor) -> Iterator[Any]:
    """Each step of the backward pass from `output`, once."""
    waiting: list[Any] = [output.grad_fn]
    seen = {None, output.grad_fn}
    while waiting:
        yield (node := waiting.pop())
        waiting += (new := {child for child, _ in node.next_functions} - seen)
        seen |= new
