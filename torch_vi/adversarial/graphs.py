"""What autograd's graph tells of a pass that has already been made."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from torch_vi._utils import private
from torch_vi.tensors.precision import without_autocast

COMPILED = "CompiledFunctionBackward"
"""The name of the one node that stands for all that `torch.compile` has fused."""


def steps_between(inputs: Iterable[Tensor], output: Tensor) -> set[Any]:
    """The nodes through which the output's gradient flows to the inputs, with both ends."""
    users: dict[Any, list[Any]] = defaultdict(list)
    pending = [get_gradient_edge(output).node]
    while pending:
        node = pending.pop()
        for source, _ in node.next_functions:
            if source is not None:
                if source not in users:
                    pending.append(source)
                users[source].append(node)
    steps = set()
    pending = [get_gradient_edge(tensor).node for tensor in inputs]
    while pending:
        if (node := pending.pop()) not in steps:
            steps.add(node)
            pending += users[node]
    return steps


def dtypes_of(steps: Iterable[Any]) -> set[torch.dtype]:
    """Those of the steps' results. A model may hide a lower precision behind a last `.float()`."""
    found = {dtype for step in steps for dtype in private.result_dtypes(step)}
    return {dtype for dtype in found if dtype.is_floating_point}


def widened(values: Tensor) -> Tensor:
    """In at least float32, since squares overflow and vanish in half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def gradients_of(
    output: Tensor, inputs: list[Tensor], scale: float = 1.0, *, create_graph: bool = False
) -> list[Tensor]:
    """Those that the output's sum has, widened. The graph is kept.

    They pass through it `scale` times as large, which keeps small ones from vanishing in float16.
    """
    total = widened(output).sum()
    # Autocast would also lower the backward pass of layers that were kept out of it.
    with without_autocast(output.device):
        found = torch.autograd.grad(
            total,
            inputs,
            torch.full_like(total, scale),
            retain_graph=True,
            create_graph=create_graph,
            allow_unused=True,
        )
    return [widened(gradient) / scale for gradient in found if gradient is not None]
