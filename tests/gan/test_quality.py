import numpy as np
import pytest
import torch
from scipy.linalg import sqrtm

from torch_vi.gan.data import digits
from torch_vi.gan.quality import Judge, frechet_distance


def test_the_frechet_distance_is_scipys():
    first, second = (
        torch.randn(200, 5).double(),
        torch.randn(300, 5).double() @ torch.rand(5, 5).double() + 1,
    )
    C1, C2 = np.cov(first.numpy().T), np.cov(second.numpy().T)
    expected = (first.mean(0) - second.mean(0)).square().sum() + np.trace(
        C1 + C2 - 2 * sqrtm(C1 @ C2)
    )
    assert frechet_distance(first, second) == pytest.approx(expected.item())


def test_the_judge_tells_the_data_from_noise_and_from_a_missing_class():
    data = digits()
    judge = Judge(data)
    assert judge(data.images) == pytest.approx((0, 0.097), abs=0.005)
    assert judge(torch.rand(2000, 1, 8, 8) * 2 - 1).frechet_distance > 30
    assert judge(data.images[data.labels != 4]).rarest_class < 0.002
