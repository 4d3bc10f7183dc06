"""Gradients of a matrix game's solution, or a batch's, from the strategies in use."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_vi.games.problem import MatrixProblem
from torch_vi.solver.gradients.attaching import Attached
from torch_vi.solver.matrix.central_path import width_of


def solution(problem: MatrixProblem) -> list[Tensor]:
    """The strategies in use stay equally good, and the others stay unused."""
    if not torch.is_grad_enabled() or (A := problem.attached_losses()) is None:
        return problem.save()  # type: ignore[no-any-return]
    A = A.reshape(-1, *A.shape[-2:])
    x, y = (strategy.view(len(A), 1, -1) for strategy in problem.save())
    losses, gains, width = y @ A.mT, x @ A, width_of(A.detach())
    rows, centre_rows = _in_use(x, losses, width[:, None, None])
    columns, centre_columns = _in_use(y, -gains, width[:, None, None])
    block = A.detach().take_along_dim(rows.mT, 1).take_along_dim(columns, 2)
    block = centre_rows(centre_columns(block).mT).mT

    def pull_back(gradient: Tensor) -> Tensor:
        inverse = torch.linalg.pinv(block, atol=1e-12 * width, rtol=width.new_tensor(1e-10))
        of_x, of_y = gradient.split([x.shape[2], y.shape[2]], 2)
        of_losses = -centre_columns(of_y.gather(2, columns)) @ inverse
        of_gains = -centre_rows(of_x.gather(2, rows)) @ inverse.mT
        parts = (x, rows, of_losses), (y, columns, of_gains)
        return torch.cat([torch.zeros_like(s).scatter_(2, at, g) for s, at, g in parts], 2)

    z = Attached.apply(torch.cat([losses, gains], 2), torch.cat([x, y], 2), pull_back)
    return [
        part.reshape(v.shape)
        for part, v in zip(z.tensor_split([x.shape[2]], 2), problem.variables, strict=True)
    ]


def _in_use(
    strategy: Tensor, costs: Tensor, width: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Indices that cover each game's strategies in use, and what centres rows over just those."""
    is_used = (strategy > 0) & (strategy * width >= costs - costs.amin(2, keepdim=True))
    mask, indices = is_used.to(strategy).topk(int(is_used.sum(2).max()))
    count = mask.sum(2, keepdim=True).clamp_min(1)
    return indices, lambda rows: mask * (rows - (mask * rows).sum(2, keepdim=True) / count)
