"""With L/M = 100: what acceleration and sliding save, counted to the same gap."""

import numpy as np
import pytest

import torch_vi as vi
from tests.optim.theorems.affine import Affine, iterations

L, GAP = 100.0, 3e-3


def iterations_to_gap(seed, method, most, **options):
    """G is stiff in one entry, and H turns at speeds from 1 down to 1/1000.

    With slow turns, H is what holds AMP back. Where G is, sliding saves nothing.
    """
    p = Affine(seed, "box", smoothness=L)
    p.A = np.kron(np.diag([1e-3, 1e-2, 1.0]), [[0, 1], [-1, 0]])
    p.b, p.d[:-1] = -p.A @ p.solution, 1e-12
    steps = iterations(method(p.groups(), **options), p, most, smooth=p.smooth)
    return next((k for k in steps if p.gap() <= GAP), np.inf)


@pytest.mark.parametrize("seed", range(2))
def test_amp_beats_extragradient_and_sliding_needs_fewer_gradients_still(seed):
    constants = {"smoothness": L, "lipschitz": 1.0}
    amp = iterations_to_gap(seed, vi.AMP, 2000, **constants)
    sliding = iterations_to_gap(seed, vi.MirrorProxSliding, amp, **constants)
    plain = iterations_to_gap(seed, vi.ExtraGradient, amp, lr=1 / (L + 1), output="average")
    assert sliding < amp < plain  # AMP and sliding take one gradient of G per iteration
