import numpy as np
import pytest
import torch

import torch_vi as vi
from tests.test_monitor import scalars
from torch_vi.games import Operator

SKEW = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_a_bilinear_game_at_any_scale(scale):
    A, b, c = scale * normal(4, 4), normal(4), normal(4)
    result = vi.solve(vi.games.Bilinear(A, b, c), tol=1e-8)
    assert (result.status, result.gap) == ("converged", None)
    expected = [-torch.linalg.solve(A.T, c), -torch.linalg.solve(A, b)]
    torch.testing.assert_close(result.solution, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_a_lagrangian_whose_players_differ_in_scale(scale):
    x, y = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (3, 1))
    game = vi.games.Saddle(
        lambda: (x - 1).square().sum() + scale * y[0] * x.sum(),
        minimize=[x], maximize=[y], max_constraint=vi.NonNegative(),
    )  # fmt: skip
    assert vi.solve(game, max_calls=4000).status == "converged"
    assert [*x.tolist(), scale * y.item()] == pytest.approx([0, 0, 0, 2], abs=1e-5)


@pytest.mark.parametrize("F", [lambda z: z**3 + SKEW @ z - 1, lambda z: z.exp() - 2, torch.log])
def test_an_operator_that_is_not_lipschitz_everywhere(F):
    result = vi.solve(Operator(F, [20.0, 30.0]))
    assert result.status == "converged"
    assert F(result.solution[0]).norm() <= 1e-6


@pytest.mark.parametrize("name", vi.METHODS)
def test_any_method_can_be_asked_for(name):
    A = torch.tensor([[2.0, 0, 1, 0], [0, 1, 0, 0], [-1, 0, 1, 0], [0, 0, 0, 3]])
    game = vi.games.QuadraticGame(100 * A, players=2)
    options = {"regularization": 0.1} if name == "iterative-regularization" else {}
    result = vi.solve(game, tol=1e-3, method=name, max_calls=5000, **options)
    assert (result.status, result.method) == ("converged", name)
    assert game.gap() <= 1e-3


@pytest.mark.parametrize("name", vi.METHODS)
@pytest.mark.filterwarnings("ignore:every group leads")
def test_a_guessed_step_is_safe_where_f_is_as_steep_as_can_be(name):
    options = {"regularization": 1e-4} if name == "iterative-regularization" else {}
    game = vi.games.Affine([[1.0, 0], [0, 1]], [1, 2])
    assert vi.solve(game, tol=1e-2, method=name, max_calls=3000, **options).status == "converged"


@pytest.mark.parametrize("method", [vi.ExtraGradient, vi.DoubleStepSEG])
def test_a_guessed_step_that_is_too_long_is_taken_back(method):
    # The probe meets only the gentle slope near the start.
    game = Operator(lambda z: z - 10 + 300 * (z - 5).clamp_min(0), [0.0])
    assert vi.solve(game, method=method, max_calls=5000).status == "converged"


@pytest.mark.parametrize("method", ["operator-extrapolation", "past-extragradient"])
def test_a_safe_step_is_not_shortened_on_a_field_that_only_turns(method):
    for game in (vi.games.MatrixGame([[3, -1], [-2, 1]]), Operator(lambda z: SKEW @ z, [1.0, 0.0])):
        assert vi.solve(game, method=method, max_calls=1000).status == "converged"


def test_a_term_that_is_singular_on_the_boundary_gets_entropy_steps():
    A, simplex = normal(4, 4), vi.Simplex()
    x, y = (torch.full((4,), 0.25, dtype=torch.float64, requires_grad=True) for _ in range(2))
    game = vi.games.Saddle(
        lambda: x @ A @ y + (x @ x.log() - y @ y.log()) / 10,
        minimize=[x], maximize=[y], min_constraint=simplex, max_constraint=simplex,
    )  # fmt: skip
    assert vi.solve(game, max_calls=5000).status == "converged"
    torch.testing.assert_close(x, (-10 * A @ y).softmax(0), rtol=0, atol=1e-4)


HOPELESS = {
    "constant": lambda: Operator(lambda z: 0 * z + 1, [0.0]),
    "unbounded program": lambda: Operator(lambda z: 0 * z - 1, [0.0], vi.NonNegative()),
    "far out on an unbounded program": lambda: Operator(
        lambda z: 0 * z - 1, [1e20], vi.NonNegative()
    ),
    "inconsistent": lambda: vi.games.Bilinear([[1, 1], [1, 1]], b=[1, -1]),
    "a shift has no fixed point": lambda: vi.games.FixedPoint(lambda z: z + 1, [1e15]),
    "nor in float32": lambda: vi.games.FixedPoint(lambda z: torch.eye(1) @ z + 1, [0.0]),
    "repelling": lambda: Operator(torch.neg, [1.0]),
    "spiralling out": lambda: Operator(lambda z: SKEW @ z - 0.9 * z, [1.0, 0.0]),
    "no root": lambda: Operator(lambda z: z * z + 1, [0.0]),
    "a jump": lambda: Operator(lambda z: torch.where(z > 0, 1.0, -1.0), [1.0]),
    "NaN": lambda: Operator(lambda z: z * torch.nan, [1.0]),
    "NaN nearby": lambda: Operator(lambda z: torch.where(z > 0.5, z, torch.nan), [1.0]),
}


@pytest.mark.parametrize("method", [None, "extragradient", "golden-ratio"])
@pytest.mark.parametrize("name", HOPELESS)
def test_a_problem_with_no_answer_never_converges(name, method):
    game = HOPELESS[name]()
    result = vi.solve(game, method=method, max_calls=1000)
    assert result.status in ("diverged", "budget")
    assert result.operator_calls <= 1000
    assert result.message
    assert all(tensor.isfinite().all() for tensor in result.solution)


def test_running_away_and_standing_still_end_before_the_budget():
    assert vi.solve(HOPELESS["unbounded program"]()).status == "diverged"
    A = torch.randn(5, 5) + 5 * torch.eye(5)
    result = vi.solve(Operator(lambda z: A @ z - 1e4, torch.zeros(5)), tol=1e-9)
    assert (result.status, result.solution[0].dtype) == ("budget", torch.float32)
    assert "float64" in result.message
    assert result.operator_calls < 10_000


def test_the_game_keeps_the_best_point_when_its_function_raises():
    calls = []

    def F(z):
        calls.append(z)
        if len(calls) == 60:
            raise KeyboardInterrupt
        return SKEW @ z

    game = Operator(F, [1.0, 0.0])
    with pytest.raises(KeyboardInterrupt):
        vi.solve(game)
    assert game.residual() < 0.5


def test_a_gan_has_no_gap():
    G, D = torch.nn.Linear(2, 1), torch.nn.Linear(1, 1)
    result = vi.solve(vi.games.GAN(G, D, [torch.randn(8, 1)], latent_dim=2), max_calls=50)
    assert (result.status, result.gap) == ("budget", None)
    assert [len(player) for player in result.solution] == [3, 2]


def test_progress_and_monitor_report_and_change_nothing(tmp_path, capsys):
    A = np.random.default_rng(0).normal(size=(10, 12))
    quiet = vi.solve(vi.games.MatrixGame(A))
    watched = vi.solve(vi.games.MatrixGame(A), progress=True, monitor=tmp_path)
    assert (watched.gap, watched.operator_calls) == (quiet.gap, quiet.operator_calls)
    assert f"gap {quiet.gap:.1e}" in capsys.readouterr().err
    assert scalars(tmp_path)["vi/gap"][quiet.operator_calls] == pytest.approx(quiet.gap)
    assert len(scalars(tmp_path)["vi/gap"]) > 5  # a curve, and not only its two ends


def test_a_budget_of_time():
    result = vi.solve(vi.games.MatrixGame(normal(30, 30)), max_seconds=1e-9)
    assert (result.status, result.operator_calls) == ("budget", 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol"),
        ({"max_calls": 0}, "max_calls"),
        ({"max_call": 9}, "Did you mean 'max_calls'"),
        ({"method": "newton"}, "unknown method"),
        ({"method": "extragradient", "rl": 1}, "unknown option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vi.solve(vi.games.MatrixGame([[1, 0], [0, 2]]), **options)


class Interval(vi.Constraint):
    def project(self, point):
        return point.clamp(0, 5000)


class OnlyFloat32(vi.Constraint):
    def project(self, point):
        return (torch.eye(len(point)) @ point).clamp(0, 5000)


@pytest.mark.parametrize("constraint", [Interval(), OnlyFloat32(), vi.Box(0, 5000)])
def test_rounding_does_not_hide_a_residual(constraint):
    """In float32, 3000 − 0.0001 is 3000."""
    x, y = torch.full((4,), 3000.0, requires_grad=True), torch.zeros(1, requires_grad=True)
    game = vi.games.Saddle(lambda: 1e-4 * x.sum() - y @ y, [x], [y], min_constraint=constraint)
    assert game.residual() == pytest.approx(2e-4, rel=1e-3)


@pytest.mark.parametrize("weigh", [torch.sum, lambda v: v @ torch.ones(1)], ids=["any", "float32"])
def test_a_field_that_rounds_to_zero_is_no_certificate(weigh):
    x, y = torch.full((1,), 3000.0, requires_grad=True), torch.zeros(1, requires_grad=True)
    game = vi.games.Saddle(lambda: weigh((x + 1e-4 - 3000) ** 2) - y @ y, [x], [y])
    assert game.residual() == 0
    result = vi.solve(game, max_calls=100)
    assert result.status == "budget"
    assert "cannot show" in result.message
    assert vi.solve(game, tol=1e-3).status == "converged"
    assert x.dtype is torch.float32


def test_an_exact_solution_in_float32_is_certified():
    x, y = torch.full((1,), 3e4, requires_grad=True), torch.zeros(1, requires_grad=True)
    game = vi.games.Saddle(lambda: ((x - 3e4) ** 2).sum() - y @ y, [x], [y])
    assert vi.solve(game).status == "converged"


def test_a_run_that_is_down_to_rounding_ends_soon_and_says_so():
    costs, outputs = [10, 20.3, 31.7], [torch.zeros((), requires_grad=True) for _ in range(3)]
    game = vi.games.Nash(
        lambda: [(c - 100 + sum(outputs)) * q for c, q in zip(costs, outputs, strict=True)],
        outputs,
        constraints=[vi.Box(0, 25), vi.Box(0, 50), vi.Box(0, 50)],
    )
    result = vi.solve(game, tol=1e-7)
    assert (result.status, result.operator_calls < 1500) == ("budget", True)
    assert result.message.startswith("the variables' type cannot show")
    assert [*map(float, result.solution)] == pytest.approx([25, 66.1 / 3, 31.9 / 3])


def test_a_slow_divergence_is_not_taken_for_rounding():
    x, y = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    game = vi.games.Saddle(lambda: x * y + 0.2 * (y * y - x * x), [x], [y])
    assert vi.solve(game).status == "diverged"


@pytest.mark.parametrize(
    "build",
    [
        lambda A: vi.games.MatrixGame(A, row_maximizes=True),
        lambda A: vi.games.Bilinear(A, [1.0, 2.0], [3.0, 4.0]),
    ],
)
def test_data_that_have_trained_are_read_anew(build):
    A = torch.tensor([[3.0, -1.0], [-2.0, 1.0]], requires_grad=True)
    vi.solve(game := build(A))
    A.data[0, 0] += 5
    expected = vi.solve(build(A)).solution
    torch.testing.assert_close(vi.solve(game).solution, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: vi.games.FixedPoint(lambda z: z / 2 + 1, [0.0]), [2]),
        (lambda: vi.games.FixedPoint(lambda z: z / 2 + 1, [0.0, 5.0], batched=True), [2, 2]),
        (lambda: vi.games.Bilinear([[1.0]], x0=[1.0]), [0]),
        (lambda: vi.games.Traffic([(1, 2, 10, 1, 1, 1)], trips=[(1, 2, 25)]), [25]),
    ],
)
def test_a_game_that_needs_no_autograd_is_solved_in_inference_mode(make, expected):
    with torch.inference_mode():
        result = vi.solve(make())
    assert result.status == "converged"
    assert result.solution[0].tolist() == pytest.approx(expected, abs=1e-4)


def test_a_game_of_losses_names_the_way_out_of_inference_mode():
    x, y = (torch.ones(1, requires_grad=True) for _ in "xy")
    with torch.inference_mode(), pytest.raises(RuntimeError, match=r"Use torch\.no_grad"):
        vi.solve(vi.games.Saddle(lambda: x * y, [x], [y]))
