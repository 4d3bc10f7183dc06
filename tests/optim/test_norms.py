"""Lengths in each group's geometry, against their definitions."""

import numpy as np
import pytest
import torch

import torch_vi as vi
from torch_vi.optim._core import norms
from torch_vi.tensors import PerGroup, Vector

WEIGHTS = 2.0, 0.3


def length(groups, order):
    """The first group is Euclidean, and each row of the second has the norm of this order."""
    free, on_simplices = groups
    rows = np.linalg.norm(on_simplices, order, axis=-1)
    return np.sqrt(WEIGHTS[0] * np.sum(free**2) + WEIGHTS[1] * np.sum(rows**2))


@pytest.mark.parametrize(
    ("geometry", "order", "dual_order"), [("euclidean", 2, 2), ("entropy", 1, np.inf)]
)
@pytest.mark.parametrize("held", [(0, 1, 2), (2, 0), ()])
def test_each_measure_is_its_definition(geometry, order, dual_order, held):
    simplex = vi.constraints.Simplex(geometry=geometry)
    groups = [
        {"params": [torch.full((2, 4), 0.25).double() for _ in range(3)], "constraint": constraint}
        for constraint in (None, simplex)
    ]
    z, weight = vi.OE(groups)._open(), PerGroup(list(WEIGHTS))
    a, b = np.random.default_rng(0).dirichlet(np.ones(4), (2, 2, 3, 2))  # by group, tensor and row
    first, second = (
        Vector([{i: torch.tensor(group[i]) for i in positions} for group in values])
        for values, positions in ((a, (0, 1)), (b, held))
    )
    in_first, in_second = (np.isin(range(3), kept)[:, None, None] for kept in ((0, 1), held))
    in_both = in_first & in_second  # a point that is missing has not moved
    difference = a * in_first - b * in_second  # a field that is missing counts as zero
    squares = (a - b) ** 2 / 2 * in_both
    bregman = b[1] * np.log(b[1] / a[1]) * in_both if geometry == "entropy" else squares[1]
    expected = {
        norms.norm(z, first, weight): length(a * in_first, order),
        norms.dual_norm(z, first, weight): length(a * in_first, dual_order),
        norms.distance(z, first, second, weight): length((a - b) * in_both, order),
        norms.dual_distance(z, first, second, weight): length(difference, dual_order),
        norms.dot(z, first, second): np.sum(a * b * in_both),
        norms.divergence(z, first, second, weight): np.dot(
            WEIGHTS, [squares[0].sum(), bregman.sum()]
        ),
    }
    assert norms.read(*expected) == pytest.approx([*expected.values()], rel=1e-12)
