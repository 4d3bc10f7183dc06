import pytest
import torch

import torch_vi as vi
from torch_vi.tensors import tiles


@pytest.mark.parametrize("options", [{}, {"amsgrad": True}, {"constraint": vi.Ball(1.0)}])
def test_tiles_change_no_step(options, monkeypatch):
    results = []
    for size in (10**9, 16):
        monkeypatch.setattr(tiles, "_TILE", size)
        torch.manual_seed(0)
        shapes = [(3,), (5, 11), (0,), (), (9,), (7, 7), (10,), (2,)]
        params = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
        params[5] = params[5].T
        opt = vi.OptimisticAdam(params, lr=0.1, **options)
        for step in range(5):
            for index, p in enumerate(params):
                p.grad = None if index == step else torch.randn_like(p)
            opt.step()
        results.append(params)
    torch.testing.assert_close(*results, rtol=0, atol=1e-14)
