"""With no option changed, against a linear program."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_vi as vi
from tests.games.test_matrix import value_by_linear_program
from torch_vi.solver.matrix import interior_point
from torch_vi.solver.matrix import search as matrix

rng = np.random.default_rng(0)
UNIFORM = rng.uniform(-1, 1, (30, 40))
GAMES = {
    "dense": UNIFORM,
    "tall": rng.normal(size=(200, 6)),
    "one row": UNIFORM[:1],
    "one column": UNIFORM[:, :1],
    "one entry": UNIFORM[:1, :1],
    "constant": np.full((4, 5), 7.0),
    "zero": np.zeros((3, 2)),
    "additive": UNIFORM[:, :1] + UNIFORM[:1],
    "rank 3": UNIFORM[:, :3] @ UNIFORM[:3],
    "repeated strategies": np.tile(UNIFORM[:5, :7], (4, 3)),
    "integers with ties": rng.integers(0, 3, (20, 30)),
    "booleans": UNIFORM > 0.8,
    "a pure saddle point": np.tril(np.ones((20, 20))),
    "rows of all scales": UNIFORM * np.logspace(-2, 2, 30)[:, None],
    "a steep diagonal": np.diag(np.logspace(0, 3, 20)),
    "forbidden moves": np.where(UNIFORM > 0.95, 1e4, UNIFORM),
    "reversed view": UNIFORM[::-1],
}


def exact_gap(A, result):
    x, y = (strategy.numpy().astype(np.longdouble) for strategy in result.solution)
    for strategy in (x, y):
        assert strategy.min() >= 0
        assert abs(strategy.sum() - 1) < 1e-13
    A = A.astype(np.longdouble) - np.median(A.astype(float))
    return (x @ A).max() - (A @ y).min()


@pytest.fixture(params=["interior-point", "subgames", "first-order"])
def way(request, monkeypatch):
    """Small games take the ways of large ones too."""
    subgames = interior_point.subgames
    if request.param != "interior-point":
        monkeypatch.setattr(matrix, "_TINY", 0)
        monkeypatch.setattr(matrix, "_CHEAP", 0)
        monkeypatch.setattr(
            interior_point,
            "subgames",
            lambda g, effort, _: subgames(g, effort, interior_point.Trial(12, 30)),
        )
    if request.param == "first-order":
        monkeypatch.setattr(interior_point, "subgames", lambda *_: ())


first_order = pytest.mark.parametrize("way", ["first-order"], indirect=True)


@pytest.mark.parametrize("name", GAMES)
def test_it_solves(name, way):
    game = vi.games.MatrixGame(A := GAMES[name])
    result = vi.solve(game)
    assert result.status == "converged"
    assert result.gap == game.gap() == pytest.approx(exact_gap(A, result), abs=1e-11)
    assert result.gap <= 1e-6
    assert game.value() == pytest.approx(value_by_linear_program(A.astype(float)), abs=1e-6)
    assert torch.equal(result.solution[0], game.x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e4), (1, -1e9), (1e-200, 0)]
)
def test_scale_and_shift_do_not_matter(scale, shift, dtype, way):
    A, tol = (scale * UNIFORM + shift).astype(dtype), min(1e-6, 1e-6 * scale)
    game = vi.games.MatrixGame(A)
    assert (result := vi.solve(game, tol=tol)).status == "converged"
    assert exact_gap(A, result) <= 1.01 * tol
    expected = value_by_linear_program((A.astype(float) - shift) / scale)
    assert (game.value() - shift) / scale == pytest.approx(expected, abs=1.2e-6)


@pytest.mark.parametrize(
    "convert",
    [sparse.csr_array, sparse.lil_matrix, lambda A: torch.tensor(A).float().to_sparse()],
)
def test_a_sparse_game_is_the_dense_one(convert):
    A = np.round(8 * UNIFORM) * (abs(UNIFORM) > 0.7)
    game, dense = vi.games.MatrixGame(convert(A)), vi.games.MatrixGame(A)
    assert game().item() == pytest.approx(dense().item())
    assert game.gap() == pytest.approx(dense.gap())
    assert dense.lipschitz <= game.lipschitz <= 4 * dense.lipschitz
    assert exact_gap(A, vi.solve(game)) <= 1e-6


def test_a_sparse_game_is_never_made_dense():
    size = 200_000
    cycle = sparse.eye_array(size) * np.where(np.arange(size) % 2, 1.0, 2.0)
    game = vi.games.MatrixGame(sparse.coo_array(cycle))
    assert vi.solve(game, tol=1e-9, max_calls=300).gap < 1e-7


def test_many_small_games():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = rng.integers(-3, 4, rng.integers(1, 7, 2)) * 10.0 ** rng.integers(-1, 3)
        result = vi.solve(vi.games.MatrixGame(A), tol=1e-8, max_calls=5000)
        assert exact_gap(A, result) <= 1.01e-8, seed


@first_order
def test_the_number_of_calls_does_not_slip(way):
    A = np.random.default_rng(0).uniform(-1, 1, (300, 300))
    assert vi.solve(vi.games.MatrixGame(A)).operator_calls < 2000


@first_order
def test_strategies_that_sit_an_epoch_out_come_back_when_they_are_needed(way):
    A = np.random.default_rng(1).normal(size=(100, 2000)) + np.linspace(0, 1, 100)[:, None]
    assert exact_gap(A, vi.solve(vi.games.MatrixGame(A), tol=1e-9, max_calls=10_000)) <= 1.01e-9


LINE = np.linspace(0, 1, 60)
BADLY_CONDITIONED = {
    "a smooth kernel": np.exp(-20 * np.subtract.outer(LINE, LINE) ** 2),
    "low rank with rounding noise": (1e6 * GAMES["rank 3"]).astype(np.float32),
    "many forbidden moves": np.where(
        np.random.default_rng(5).random((30, 40)) < 0.15, 1e6, UNIFORM
    ),
}


@pytest.mark.parametrize("name", BADLY_CONDITIONED)
@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_newton_steps_finish_a_badly_conditioned_game(name, convert, monkeypatch):
    monkeypatch.setattr(matrix, "_LAST_RESORT", 100)
    result = vi.solve(vi.games.MatrixGame(convert(A := BADLY_CONDITIONED[name])), max_calls=400)
    assert result.method.endswith("and interior-point") == (convert is sparse.csr_array)
    assert exact_gap(A, result) <= 1e-6


def test_a_large_kernel_is_solved_among_a_few_of_its_strategies():
    line = np.linspace(0, 1, 700)
    A = np.exp(-20 * np.subtract.outer(line, line) ** 2)
    result = vi.solve(vi.games.MatrixGame(A))
    assert result.operator_calls < 30  # the whole game would take about 60
    assert exact_gap(A, result) <= 1e-6


def mixed_batch():
    A = rng.normal(size=(12, 30, 40))
    A[:5] = [GAMES[name] for name in ("rank 3", "additive", "booleans", "forbidden moves", "dense")]
    A[5], A[6], A[7], A[8] = (
        7.0,
        A[6].round(),
        1e-3 * A[7] + 1e4,
        BADLY_CONDITIONED["many forbidden moves"],
    )
    return A


@pytest.mark.parametrize("turn", [lambda A: A, lambda A: A.transpose(0, 2, 1), lambda A: A[:1]])
def test_each_game_of_a_batch_has_its_own_certificate(turn, monkeypatch):
    monkeypatch.setattr(interior_point, "_CHUNK", 6000)
    game = vi.games.MatrixGame(A := turn(mixed_batch()))
    result = vi.solve(game)
    assert (result.status, result.gap) == ("converged", result.gaps.max())
    rows = zip(A, *result.solution, result.gaps.tolist(), game.value().tolist(), strict=True)
    for one, x, y, gap, value in rows:
        assert exact_gap(one, SimpleNamespace(solution=(x, y))) == pytest.approx(gap, abs=1e-9)
        assert value == pytest.approx(x.numpy() @ one @ y.numpy(), abs=1e-9)


def test_a_batch_keeps_the_games_that_it_has_finished(monkeypatch):
    monkeypatch.setattr(interior_point, "_CHUNK", 120)
    result = vi.solve(vi.games.MatrixGame(rng.normal(size=(4, 10, 12))), max_calls=20)
    assert result.status == "budget"
    assert result.gaps[0] <= 1e-6 < result.gaps[-1] < np.inf


def test_a_batch_takes_any_method():
    game = vi.games.MatrixGame(torch.randn(3, 2, 4))
    assert vi.solve(game, 1e-4, method="extragradient").gaps.max() <= 1e-4
