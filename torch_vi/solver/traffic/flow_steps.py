"""Newton's step for the flows on known routes, by conjugate gradients."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from torch_vi.games.traffic.roads import Array, Costs

_DAMPING = 1e-4  # many sets of routes load the links alike, so the Hessian is singular


def newton(
    detours: sparse.csr_array, owners: Array, flows: Array, links: Array, costs: Costs
) -> Array:
    """The change of each route's flow. A route that would fall below 0 is emptied instead.

    `detours` has each route's links less those of one route of its pair, which takes up the rest.
    """
    slopes, extra_costs, used = costs.slopes(links), detours @ costs(links), abs(detours)
    is_reference, demands = used.sum(axis=1) == 0, np.bincount(owners, flows)[owners]
    own_slopes = used @ slopes
    damping = _DAMPING * own_slopes + abs(extra_costs) / demands + 1e-300
    is_free, move = ~is_reference & ((flows > 0) | (extra_costs < 0)), np.zeros_like(flows)
    for _ in range(6):
        rows, emptied = detours[is_free], np.where(is_free | is_reference, 0.0, -flows)
        right = -extra_costs[is_free] - rows @ (slopes * (emptied @ detours))
        guess, move = move[is_free], emptied
        move[is_free] = _solve(rows, slopes, damping[is_free], own_slopes[is_free], right, guess)
        if not (overshoots := is_free & (flows + move < 0)).any():
            break
        is_free &= ~overshoots
    move = np.maximum(move, -flows)
    shares = is_reference / np.bincount(owners, is_reference)[owners]
    return np.asarray(move - shares * np.bincount(owners, move)[owners])


def _solve(
    rows: sparse.csr_array,
    slopes: Array,
    damping: Array,
    diagonal: Array,
    right: Array,
    guess: Array,
) -> Array:
    columns, shape = rows.T.tocsr(), (len(right), len(right))
    hessian = linalg.LinearOperator(
        shape, lambda v: rows @ (slopes * (columns @ v)) + damping * v, dtype=float
    )
    scaling = linalg.LinearOperator(shape, lambda v: v / (diagonal + damping), dtype=float)
    return np.asarray(linalg.cg(hessian, right, guess, rtol=1e-2, maxiter=50, M=scaling)[0])
