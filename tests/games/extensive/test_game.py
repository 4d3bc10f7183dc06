"""The sequence form against naive walks through the tree, and the game under the methods."""

import copy
import math
import pickle

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch_vi as vi
from tests.games.extensive.trees import expected_gain, kuhn, load, naive_gap, random_tree, scatter


@pytest.mark.parametrize("seed", range(25))
def test_the_value_and_the_gap_are_those_of_the_strategies(seed, tmp_path):
    root = random_tree(seed)
    game = load(tmp_path, root)
    scatter(game, seed)
    gain = expected_gain(root, (game.strategy(0), game.strategy(1)))
    assert (game.value(), game().item()) == pytest.approx((gain, gain), abs=1e-12)
    assert game.gap() == pytest.approx(naive_gap(root, game), abs=1e-12)


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("seed", range(12))
def test_no_plan_is_nearer_than_the_projection(seed, decades, tmp_path):
    """u is the projection of p if no plan v has ⟨metric·(u − p), v − u⟩ < 0."""
    torch.manual_seed(seed)
    for treeplex in load(tmp_path, random_tree(seed, depth=7)).form.treeplexes:
        for size in (0.1, 1.0, 1e9):
            point = size * torch.randn(len(treeplex), dtype=torch.float64)
            point = point.round() if seed % 3 == 0 else point  # for ties
            metric = 10 ** (-decades * torch.rand_like(point))
            nearest = treeplex.project_scaled(point, metric) if decades else treeplex.project(point)
            assert treeplex.holds(nearest)
            rounding = 1e-14 * (size + metric.max() / metric.min())
            assert nearest @ treeplex.regrets(metric * (nearest - point)) <= rounding
            assert torch.allclose(treeplex.project(nearest), nearest, rtol=0, atol=1e-14)


def test_the_projection_hides_no_nan(tmp_path):
    game = load(tmp_path, kuhn())
    point = game.x.detach().index_fill(0, torch.tensor(5), math.nan)
    assert game.form.treeplexes[0].project(point).isnan().all()


@pytest.mark.parametrize(("index", "value"), [(0, 2.0), (3, 0.6), (12, -0.1), (7, math.nan)])
def test_a_point_that_is_no_plan_has_no_finite_gap(index, value, tmp_path):
    game = load(tmp_path, kuhn())
    game.x.data[index] = value
    assert game.gap() == math.inf
    assert math.isnan(value) or vi.solve(game).status == "converged"


def test_the_gradients_are_a_bilinear_functions_within_the_lipschitz_bound(tmp_path):
    game, columns = load(tmp_path, kuhn()), []
    for unit in torch.eye(len(game.y), dtype=torch.float64):
        game.y.data = unit
        game()
        columns.append(game.x.grad)
    losses = torch.stack(columns, 1)
    assert torch.allclose(game.y.grad, game.x.detach() @ losses)
    assert 1 <= game.lipschitz / torch.linalg.matrix_norm(losses, 2) <= 2


def test_extragradient_meets_its_bound_under_a_monitor(tmp_path):
    game = load(tmp_path, kuhn())
    opt = vi.ExtraGradient(game.param_groups(), lr=1 / game.lipschitz, output="average")
    with vi.Monitor(opt, tmp_path / "log", game, every=20):
        for _ in range(60):
            opt.step(game)
    gaps = EventAccumulator(str(tmp_path / "log")).Reload().Scalars("vi/gap")
    with opt.output():
        assert gaps[-1].value == pytest.approx(game.gap())
        assert game.gap() <= game.lipschitz * 12 / (2 * 60)  # each of the 12 sets adds at most 1


def test_adam_leaves_a_solution_where_it_is(tmp_path):
    """It does so only if the projection is in Adam's own metric."""
    vi.solve(game := load(tmp_path, kuhn()))
    opt = vi.ExtraAdam(game.param_groups(), lr=0.01)
    for _ in range(5):
        opt.step(game)
    assert game.gap() < 1e-8


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda game: pickle.loads(pickle.dumps(game))])
def test_a_copy_is_a_game_of_its_own(clone, tmp_path):
    game = load(tmp_path, kuhn())
    assert vi.solve(clone(game)).gap < 1e-12 < game.gap()


def test_bad_use(tmp_path):
    game = load(tmp_path, kuhn())
    with pytest.raises(ValueError, match="0 for the first or 1 for the second, not 2"):
        game.strategy(2)
    with pytest.raises(ValueError, match="cannot reach the data"):
        vi.solve(game, differentiable=True)
    with pytest.raises(TypeError, match="from_openspiel"):
        vi.games.ExtensiveGame("kuhn_poker")
    with pytest.raises(ValueError, match="13 sequences"):
        vi.OE([torch.zeros(3, requires_grad=True)], constraint=game.form.treeplexes[0])
