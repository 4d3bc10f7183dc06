import math

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn import datasets
from torch.utils.data import DataLoader, TensorDataset

import torch_vi as vi


def digits():
    images, labels = map(torch.tensor, datasets.load_digits(return_X_y=True))
    return images.float().view(-1, 1, 8, 8), labels


def ring():
    labels = torch.randint(10, (1800,))
    angles = labels * math.pi / 5
    return torch.stack([angles.cos(), 100 * angles.sin()], 1) * (
        1 + torch.randn(1800, 2) / 50
    ), labels


def tones():
    labels = torch.randint(10, (1800,))
    phases = torch.arange(96) * (0.1 + 0.2 * labels[:, None]) + 7 * torch.rand(1800, 1)
    return (phases.sin() * (1 + torch.rand(1800, 1)))[..., None], labels


@pytest.mark.parametrize("data", [digits, ring, tones])
def test_each_fault_shows_in_its_score_and_the_more_the_worse_it_is(data):
    torch.manual_seed(0)
    rows, labels = data()
    order = torch.randperm(len(rows))
    real, unseen, labels = rows[order[:600]], rows[order[600:]], labels[order[600:]]
    quality, good = vi.Quality(real), unseen[:300]
    sound = quality(good)
    assert sound.distance < 2.5 * sound.baseline
    assert min(sound.precision, sound.recall) > 0.75
    assert 0.8 < sound.novelty < 1.25
    noisy = [quality(good + size * real.std(0) * torch.randn_like(good)) for size in (0.3, 1)]
    dropped = [quality(unseen[labels < kept][:300]) for kept in (6, 3)]
    collapsed = [quality(good[torch.arange(300) % kept]) for kept in (12, 2)]
    for mild, severe in (noisy, dropped, collapsed):
        assert sound.distance < mild.distance < severe.distance
    assert max(noisy[1].precision, dropped[1].recall, collapsed[1].recall) < 0.6
    assert quality(real[:300]).novelty < 0.01


def test_a_table_that_has_lost_its_rare_categories():
    torch.manual_seed(0)
    shares = 1 / torch.arange(1.0, 41) ** 1.5

    def table(shares):
        categories = torch.eye(40)[shares.multinomial(3000, replacement=True)]
        return torch.cat([1e4 * torch.randn(3000, 2), categories], 1)

    quality = vi.Quality(table(shares))
    assert quality(table(shares[:30])).distance > 3 * quality(table(shares)).distance


def test_with_a_function_it_is_the_frechet_distance_of_its_features():
    real, fake = np.random.default_rng(0).normal(size=(2, 200, 5))
    first, second = np.tanh(real[:, :3]), np.tanh(2 * fake[:, :3])
    one, other = np.cov(first.T), np.cov(second.T)
    expected = np.trace(one + other - 2 * scipy.linalg.sqrtm(one @ other).real)
    expected += ((first.mean(0) - second.mean(0)) ** 2).sum()
    quality = vi.Quality(real, features=lambda batch: batch[:, :3].tanh())
    assert quality(2 * fake).distance == pytest.approx(expected)


@pytest.mark.parametrize(
    "form",
    [
        torch.Tensor.numpy,
        lambda rows: TensorDataset(rows, rows[:, 0]),
        lambda rows: DataLoader(TensorDataset(rows, rows[:, 0]), 32, shuffle=True),
        lambda rows: [{"data": part, "label": 0} for part in rows.split(50)],
    ],
)
def test_each_form_of_the_data_gives_the_same_distance_and_draws_no_random_number(form):
    real, fake = torch.randn(2, 150, 3, generator=torch.Generator().manual_seed(0))
    before = torch.get_rng_state()
    assert vi.Quality(form(real))(fake).distance == pytest.approx(vi.Quality(real)(fake).distance)
    assert torch.equal(torch.get_rng_state(), before)


def test_samples_that_are_not_finite_have_no_distance():
    assert math.isnan(vi.Quality(torch.randn(40, 2))(torch.full((20, 2), math.inf)).distance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda rows: vi.Quality(rows[:5]), "at least 20 real"),
        (lambda rows: vi.Quality([]), "at least 20 real"),
        (lambda rows: vi.Quality(rows / 0), "not finite"),
        (lambda rows: vi.Quality(rows)(rows[:3]), "at least 10 samples"),
        (lambda rows: vi.Quality(rows)(rows[:, :1]), "but the real ones have"),
        (lambda rows: vi.Quality(rows, features="row"), "is none of"),
        (lambda rows: vi.Quality(rows, features=torch.sum), "one row for each"),
        (lambda rows: vi.Quality(torch.rand(30, 16, 16, 3)), "channels first"),
        (lambda rows: vi.Quality(["a.png"]), "tensors or arrays"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(torch.randn(40, 2))
