"""AutoMinMax's first edition and the base "soap", which both step in an eigenbasis."""

import math

import numpy as np
import pytest
import torch

import torch_vi as vi
from tests.optim import first_edition
from tests.optim.training import SHAPES, gradients, network, regression, stepped


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    ("role", "shapes"),
    [("model", SHAPES), ("critic", SHAPES), ("multipliers", [(), (5,), (5,)])],
)
def test_the_first_edition_follows_its_transcription(role, shapes, maximize):
    (start, *values), options = gradients(shapes, 46), {"max_side": 32, "maximize": maximize}
    start = [np.array(2 * point) for point in start]  # so that the multipliers' steps grow
    found = stepped(
        lambda params: vi.AutoMinMax(params, adversary=role != "model", **options),
        start,
        values,
        sign=-1 if maximize else 1,
    )
    for index, point in enumerate(start):
        expected = first_edition.last_iterate(point, [v[index] for v in values], role, max_side=32)
        np.testing.assert_allclose(found[index], expected, rtol=0, atol=1e-7)


def test_without_bases_soap_is_adam():
    (start, *values), options = gradients(SHAPES, 8), {"lr": 0.1, "betas": (0.5, 0.9), "eps": 1e-9}
    ours = stepped(
        lambda p: vi.GradientDescentAscent(p, base="soap", max_side=0, **options), start, values
    )
    torch.testing.assert_close(
        ours, stepped(lambda p: torch.optim.Adam(p, **options), start, values)
    )


@pytest.mark.parametrize("failure", ["error", "nan"])
def test_a_failed_eigendecomposition_keeps_the_old_basis(failure, monkeypatch):
    def eigh(matrix):
        if failure == "error":
            raise torch.linalg.LinAlgError("did not converge")
        return None, torch.full_like(matrix, math.nan)

    ours, diagonal = network().double(), network().double()
    regression(diagonal, vi.AutoMinMax(diagonal.parameters(), max_side=0), 9, torch.float64)
    monkeypatch.setattr(torch.linalg, "eigh", eigh)
    with pytest.warns(match="old basis stays") if failure == "error" else torch.enable_grad():
        regression(ours, vi.AutoMinMax(ours.parameters(), edition=1), 9, torch.float64)
    torch.testing.assert_close(ours.state_dict(), diagonal.state_dict())
