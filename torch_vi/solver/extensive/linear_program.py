"""An equilibrium as the solution of a linear program, by HiGHS's simplex method. It needs SciPy.

With Ex = e and Fy = f for the two treeplexes, the first player maximizes fᵀv over x ≥ 0 and v,
subject to Ex = e and Fᵀv ≤ Aᵀx. The multipliers of those inequalities are y.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from torch_vi.games.extensive.sequence_form import SequenceForm
from torch_vi.games.extensive.treeplex import Treeplex


def equilibrium(
    form: SequenceForm, most_pivots: int, most_seconds: float
) -> tuple[list[Tensor] | None, int]:
    """The two plans, unless HiGHS fails or runs out, and the number of its pivots."""
    E, F = map(_equations, form.treeplexes)
    (own_sets, m), (other_sets, n) = E.shape, F.shape
    # HiGHS's tolerances are absolute, and it drops the entries below 1e-9.
    entries = (form.entries / form.typical_entry).numpy()
    A = sparse.coo_array((entries, [index.numpy() for index in form.indices]), shape=(m, n))
    result = linprog(
        -np.eye(1, m + other_sets, m)[0],
        A_ub=sparse.hstack([-A.T, F.T]),
        b_ub=np.zeros(n),
        A_eq=sparse.hstack([E, sparse.coo_array((own_sets, other_sets))]),
        b_eq=np.eye(1, own_sets)[0],
        bounds=np.repeat([[0, np.inf], [-np.inf, np.inf]], [m, other_sets], axis=0),
        method="highs-ds",
        options={"maxiter": min(most_pivots, 2**31 - 1), "time_limit": most_seconds},
    )
    if not result.success:
        return None, result.nit
    found = map(torch.from_numpy, (result.x[:m], -result.ineqlin.marginals))
    pairs = zip(form.treeplexes, found, strict=True)
    return [own.plan(own.behaviour(weights)) for own, weights in pairs], result.nit


def _equations(treeplex: Treeplex) -> sparse.coo_array:
    """A row for each set: its sequences, less the one that leads to it."""
    owners, parents = treeplex.owners.numpy(), treeplex.parents.numpy()
    sets, sequences = len(parents), len(owners)
    signs = np.repeat([1.0, -1.0], [sequences, sets - 1])
    cells = np.r_[owners, 1:sets], np.r_[:sequences, parents[1:]]
    return sparse.coo_array((signs, cells), shape=(sets, sequences))
