"""With L/M = 100: what acceleration and sliding save, counted to the same gap."""

import pytest

import torch_vi as vi
from tests.optim.theorems.affine import Affine, iterations

L, GAP = 100.0, 3e-3


def iterations_to_gap(seed, method, **options):
    p = Affine(seed, "box", smoothness=L)
    opt = method(p.groups(), **options)
    return next(k for k in iterations(opt, p, 10_000, smooth=p.smooth) if p.gap() <= GAP)


@pytest.mark.parametrize("seed", range(2))
def test_amp_beats_extragradient_and_sliding_needs_fewer_gradients_still(seed):
    constants = {"smoothness": L, "lipschitz": 1.0}
    extragradient = iterations_to_gap(seed, vi.ExtraGradient, lr=1 / (L + 1), output="average")
    amp = iterations_to_gap(seed, vi.AMP, **constants)
    sliding = iterations_to_gap(seed, vi.MirrorProxSliding, **constants)
    assert sliding < amp < extragradient  # AMP and sliding take one gradient of G per iteration
