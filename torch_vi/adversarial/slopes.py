"""The gradient of a critic's scores for its input, as a function of the critic's weights."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn.functional import normalize
from torch.nn.utils import parametrize

from torch_vi._utils import checks, private
from torch_vi._utils.kernels import twice_differentiable, uncompiled
from torch_vi._utils.sampling import Sample
from torch_vi.adversarial import graphs
from torch_vi.adversarial.losses import check_scores

Critic: TypeAlias = Callable[[Tensor], Tensor]

_DIFFERENTIABLE_ONCE = (graphs.COMPILED, "CheckpointFunction", "ScaledDotProduct", "CudnnRnn")
_LEAST_IN_FLOAT16 = 2.0**-18
"""A smaller number has fewer than six bits left."""


def slopes_of(critic: Critic, data: Tensor, scores: Tensor | None, length: float | None) -> Tensor:
    """One row for each sample, or for each pack of samples that the critic scores together."""
    if not callable(critic):
        raise TypeError("the first argument is the critic itself. Pass its output as scores=")
    # The caller may be compiled as a whole.
    run = torch.compiler.disable(_slopes) if private.may_be_compiled() else _slopes
    slopes: Tensor = run(critic, data, scores, length)
    return slopes


@torch.enable_grad()
def _slopes(critic: Critic, data: Tensor, scores: Tensor | None, length: float | None) -> Tensor:
    if length is not None:
        return _differences(critic, data.detach(), checks.positive("finite_difference", length))
    given = None if scores is None else _Pass(data, scores)
    if given is None or any(step.name().startswith(_DIFFERENTIABLE_ONCE) for step in given.steps):
        data = data.detach().requires_grad_()
        with twice_differentiable():
            given = _Pass(data, critic(data.clone()))  # it may write into its input
    return given.gradient(create_graph=True)[given.packs()].flatten(1)


def _differences(critic: Critic, data: Tensor, length: float) -> Tensor:
    """‖∇D‖ changes with the weights as the slope along the fixed direction of ∇D does."""
    randomness = Sample([data], modules=[])

    def scores_at(points: Tensor) -> Tensor:
        with randomness.held():
            return critic(points.to(data.dtype, copy=True))

    # Spectral norm would give each pass other weights, and compiled code hides its precision.
    # A checkpoint would be recomputed later, outside of both.
    with parametrize.cached(), uncompiled(), private.without_checkpoints():
        first = _Pass(start := data.clone().requires_grad_(), scores_at(start))
        packs = first.packs()
        if first.scores.shape[:1] != (len(packs),) and not first.is_grouped_as(packs):
            raise first.unmatched()
        coarsest = max(graphs.dtypes_of(first.steps), key=lambda dtype: torch.finfo(dtype).eps)
        magnitude = graphs.widened(data).square().mean().sqrt().item()
        check_length(length, data.numel() // len(packs), coarsest, magnitude)

        gradient = first.gradient(create_graph=False)[packs].flatten(1)
        direction = normalize(gradient, eps=torch.finfo(gradient.dtype).tiny)
        step = length * direction.reshape(data.shape)[packs.flatten().argsort()]
        del first  # and its activations
        ahead, behind = (
            graphs.widened(scores_at(points)).reshape(len(packs), -1).sum(1, keepdim=True)
            for points in (data + step, data - step)
        )
    return direction * ((ahead - behind) / (2 * length))


def check_length(length: float, size: int, dtype: torch.dtype, magnitude: float = 1.0) -> None:
    """A step that is spread over `size` numbers has to change them, and numbers near 1 too."""
    if length < (least := torch.finfo(dtype).eps * math.sqrt(size) * max(1.0, magnitude)):
        raise ValueError(
            f"finite_difference is {length:g}, which rounding to {dtype} would swallow. Make it "
            f"more than {least:.2g}, or run the critic in a higher precision"
        )


class _Pass:
    """Scores, and the data that they were computed from."""

    def __init__(self, data: Tensor, scores: Tensor) -> None:
        self.data, self.scores = data, check_scores("the critic's output", scores)
        has_graph = scores.requires_grad and data.requires_grad
        self.steps = graphs.steps_between([data], scores) if has_graph else set()
        if not has_graph or get_gradient_edge(scores).node not in self.steps:
            raise ValueError(
                "the scores have no gradient for the data. Call data.requires_grad_() before the "
                "critic sees it, or leave scores out, and detach nothing in between"
            )

    def gradient(self, *, create_graph: bool) -> Tensor:
        """In float16 it is scaled, but no more than needed: the second derivative shrinks by it."""
        (slopes,) = graphs.gradients_of(self.scores, [self.data], create_graph=create_graph)
        scale = 1
        while scale < 2**12 and torch.float16 in graphs.dtypes_of(self.steps):
            if scale * slopes.square().mean().sqrt() >= _LEAST_IN_FLOAT16:
                break
            scale *= 16
            (finer,) = graphs.gradients_of(
                self.scores, [self.data], scale, create_graph=create_graph
            )
            if not finer.isfinite().all():
                break
            slopes = finer
        return slopes

    def packs(self) -> Tensor:
        """For each input of the critic, the numbers of its rows in the data. Most have one row."""
        rows, shape = torch.arange(len(self.data), device=self.data.device), self.scores.shape
        if not shape or shape[0] % len(rows) == 0:
            return rows[:, None]
        has_axis_of_rows = len(rows) in shape[1:]  # as the stacked scores of several heads have
        if len(rows) % shape[0] == 0 and not (shape[0] == 1 and has_axis_of_rows):
            for packs in (rows.view(shape[0], -1), rows.view(-1, shape[0]).T):
                if self.is_grouped_as(packs):
                    return packs
        if has_axis_of_rows:
            return rows[:, None]
        raise self.unmatched()

    def is_grouped_as(self, packs: Tensor) -> bool:
        """Whether the scores are in the packs' order: every other one ignores the other packs."""
        if self.scores.numel() % len(packs):
            return False
        (slopes,) = graphs.gradients_of(self.scores.reshape(len(packs), -1)[::2], [self.data])
        return not slopes[packs[1::2]].nan_to_num().any()

    def unmatched(self) -> ValueError:
        return ValueError(
            f"the critic gave scores of shape {tuple(self.scores.shape)} for {len(self.data)} "
            "samples, and it is not clear which belong to which. Let their first axis run over "
            "the samples, or over packs of neighbouring samples that are each scored alone"
        )
