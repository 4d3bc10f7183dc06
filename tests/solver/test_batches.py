"""`batched=True`, against each problem alone, closed forms and finite differences."""

import pytest
import torch
from torch.autograd import gradcheck

import torch_vi as vi
from torch_vi.games import FixedPoint, Lagrangian, MatrixGame, Nash, Operator, Saddle


def data(*shape):
    return torch.randn(shape, dtype=torch.float64).requires_grad_()


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def dot(a, b):
    return (a * b).sum(-1)


# Each takes theta of the shape (3,) or (problems, 3).


def saddle(theta, **options):
    x, y, z = (zeros(*theta.shape) for _ in range(3))
    return Saddle(
        lambda: dot(x + z, theta * y) + dot(x, x) + dot(z, z - theta) - (y - theta).exp().sum(-1),
        [x, z], [y], min_constraint=vi.Ball(0.2), max_constraint=vi.Simplex(), **options,
    )  # fmt: skip


def lagrangian(theta, **options):
    x = zeros(*theta.shape)
    return Lagrangian(
        lambda: (x - theta).cosh().sum(-1), [x],
        lambda: [dot(x, x) - 1, -x], lambda: x.sum(-1) - 1.2, **options,
    )  # fmt: skip


def nash(theta, **options):
    x, y = zeros(*theta.shape), zeros(*theta.shape[:-1])
    losses = [lambda: dot(x, x + theta * (1 + y[..., None] / 4)), lambda: y * (2 * y - dot(x, x))]
    return Nash(losses, [x, y], constraints=[vi.Box(-0.3, 0.3), vi.NonNegative()], **options)


def operator(theta, **options):
    return Operator(lambda z: z + z**3 - theta, zeros(*theta.shape), vi.LorentzCone(), **options)


def fixed_point(theta, **options):
    return FixedPoint(lambda z: (theta + z.flip(-1) / 2).tanh(), zeros(*theta.shape), **options)


GAMES = [saddle, lagrangian, nash, operator, fixed_point]


@pytest.mark.parametrize("make", GAMES)
def test_a_batch_gives_the_answers_and_gradients_of_its_problems(make):
    theta = data(3, 3)
    result = vi.solve(make(theta, batched=True), differentiable=True)
    assert (result.status, result.solved.tolist()) == ("converged", [True] * 3)
    alone = [vi.solve(make(row), differentiable=True) for row in theta]
    assert alone[0].solved.shape == ()
    expected = [torch.stack(parts) for parts in zip(*(a.solution for a in alone), strict=True)]
    torch.testing.assert_close(result.solution, expected)
    weights = torch.randn_like(expected[0])
    found = (torch.autograd.grad(s[0], theta, weights) for s in (result.solution, expected))
    torch.testing.assert_close(*found)


def programs(Q, p, G, h, **options):
    x = zeros(*p.shape, dtype=p.dtype)
    game = Lagrangian(
        lambda: dot(x, dot(Q, x[:, None]) / 2 + p), [x], lambda: dot(G, x[:, None]) - h,
        batched=True,
    )  # fmt: skip
    return vi.solve(game, differentiable=True, **options)


def random_programs(count, size=4):
    root, G = data(count, size, size), data(count, size, size)
    Q = root @ root.mT + torch.eye(size) / 10
    h = dot(G, data(count, 1, size)) + data(count, size).abs()
    return [t.detach().requires_grad_() for t in (Q, data(count, size), G, h)]


def test_quadratic_programs_against_finite_differences():
    assert gradcheck(lambda *t: tuple(programs(*t).solution), random_programs(5), fast_mode=True)


@pytest.mark.parametrize("fault", ["infeasible", "unbounded", "NaN"])
def test_a_hopeless_problem_spoils_no_other(fault):
    def outcome(inputs):
        result = programs(*inputs)
        return result, torch.autograd.grad(result.solution[0].square().sum(), inputs)

    Q, _, G, h = inputs = random_programs(6)
    clean, clean_gradients = outcome(inputs)
    with torch.no_grad():
        if fault == "infeasible":
            G[2, 1], h[2, :2] = -G[2, 0], -1.0
        elif fault == "unbounded":
            Q[2], G[2], h[2] = 0.0, 0.0, 1.0
        else:
            h[2, 0] = torch.nan
    with pytest.warns(UserWarning, match="1 of 6 problems. In problem 2"):
        result, gradients = outcome(inputs)
    others = torch.arange(6) != 2
    assert (result.solved.tolist(), result.operator_calls < 3000) == (others.tolist(), True)
    assert result.status != "converged"
    for found, expected in zip(
        (*result.solution, *gradients), (*clean.solution, *clean_gradients), strict=True
    ):
        torch.testing.assert_close(found[others], expected[others])
    assert all((gradient[2] == 0).all() for gradient in gradients)


def huber(misses):
    return torch.nn.functional.huber_loss(misses, torch.zeros_like(misses), reduction="none").sum(1)


AWKWARD = {
    "a gradient that levels off": lambda x, p, G: Lagrangian(
        lambda: huber(dot(G, x[:, None] - 1) - p) + dot(x, x) / 20, [x], lambda: x.sum(1) - 1,
        batched=True,
    ),
    "entries of 1e-20 under a logarithm": lambda x, p, _: Lagrangian(
        lambda: dot(x, p + x.log() / 10), [x], lambda: x[:, :3].sum(1) - 0.3,
        constraint=vi.Simplex(), batched=True,
    ),
    "dependent constraints that are 0 at the start": lambda x, p, _: Lagrangian(
        lambda: dot(x - p, x - p), [x], lambda: -x, lambda: x.sum(1) - 1, batched=True
    ),
}  # fmt: skip


@pytest.mark.parametrize("make", AWKWARD.values(), ids=AWKWARD)
def test_newtons_steps_leave_no_straggler(make):
    game = make(zeros(32, 10), data(32, 10).detach(), data(32, 10, 10).detach())
    result = vi.solve(game, max_calls=300)
    assert (result.status, result.method) == ("converged", "newton")


def test_problems_in_very_different_units_share_a_batch():
    Q, p, G, h = random_programs(5)
    weights, scales = torch.logspace(-8, 0, 5).double(), torch.logspace(4, -4, 5).double()
    scaled = [
        (t.movedim(0, -1) * s).movedim(-1, 0)
        for t, s in ((Q, weights), (p, weights), (G, scales), (h, scales))
    ]
    result = programs(*scaled)
    assert result.status == "converged"
    torch.testing.assert_close(result.solution[0], programs(Q, p, G, h).solution[0])


def test_float32_stops_at_its_rounding_and_still_gives_gradients():
    wide = random_programs(20)
    narrow = [t.detach().float().requires_grad_() for t in wide]
    assert programs(*narrow, tol=1e-3).status == "converged"
    result = programs(*narrow, tol=1e-9)
    assert (result.status, result.operator_calls < 150) == ("budget", True)
    assert "float64" in result.message
    found = torch.autograd.grad(result.solution[0].sum(), narrow[1])[0]
    expected = torch.autograd.grad(programs(*wide).solution[0].sum(), wide[1])[0]
    torch.testing.assert_close(found.double(), expected, atol=1e-3, rtol=1e-3)


def test_without_a_derivative_each_problem_has_its_own_step():
    speeds, turn = torch.tensor([[1e-3], [1.0], [1e3], [torch.nan]]), torch.tensor([1.0, -1.0])

    def F(z):
        return torch.from_numpy((speeds * turn * (z - 1).flip(1)).numpy())

    result = vi.solve(Operator(F, zeros(4, 2), batched=True), max_calls=1000)
    assert (result.status, result.solved.tolist()) == ("diverged", [True, True, True, False])
    torch.testing.assert_close(result.solution[0][:3], torch.ones(3, 2).double(), atol=1e-3, rtol=0)


def test_large_problems_get_gradients_without_a_jacobian():
    shift = data(3, 3000)
    game = Operator(lambda z: 2 * z - shift, zeros(3, 3000), vi.NonNegative(), batched=True)
    result = vi.solve(game, differentiable=True)
    result.solution[0].sum().backward()
    assert result.method == "adaptive-extragradient"
    torch.testing.assert_close(shift.grad, (shift > 0).double() / 2)


class NumPyBall(vi.Constraint):
    def project(self, point):
        return point / max(1.0, float((point.detach().numpy() ** 2).sum()) ** 0.5)


@pytest.mark.parametrize("method", [None, "extragradient"])
@pytest.mark.parametrize("ball", [vi.Ball(1.0), NumPyBall()])
def test_a_set_holds_each_problem_by_itself(ball, method):
    wish = torch.tensor([[3.0, 4.0], [0.3, 0.4]], dtype=torch.float64)
    game = Operator(lambda z: z - wish, zeros(2, 2), ball, batched=True)
    assert game.residual() == pytest.approx(1)
    assert vi.solve(game, method=method).status == "converged"
    assert game.z.flatten().tolist() == pytest.approx([0.6, 0.8, 0.3, 0.4], abs=1e-5)


def test_a_batch_starts_from_an_earlier_result():
    theta = data(4, 3)
    cold = vi.solve(saddle(theta, batched=True))
    assert cold.solution[0].shape == (4, 6)
    warm = vi.solve(saddle(theta + 1e-3, batched=True), start=cold)
    assert (warm.status, warm.operator_calls < cold.operator_calls) == ("converged", True)


def test_a_batch_of_matrix_games_says_which_are_solved():
    A = torch.stack([torch.eye(3), torch.randn(3, 3)])
    assert vi.solve(MatrixGame(A), max_calls=1).solved.tolist() == [True, False]


def test_what_is_no_batch_is_refused():
    x, y = zeros(4, 3), zeros(4)
    with pytest.raises(ValueError, match="first dimension of every variable"):
        Saddle(lambda: x.sum(), [x], [zeros(3)], batched=True)
    with pytest.raises(TypeError, match="each of the 4 problems"):
        Saddle(lambda: x.sum() - y.sum(), [x], [y], batched=True)()
    with pytest.raises(TypeError, match="give batched=True"):
        Saddle(lambda: x.sum(1) - y, [x], [y])()
    with pytest.raises(ValueError, match="first dimension of the inequalities"):
        Lagrangian(lambda: dot(x, x), [x], lambda: [y, x.sum(0)], batched=True)
    with pytest.raises(ValueError, match=r"shape \(problems, entries\)"):
        Operator(torch.neg, y, vi.Simplex(), batched=True)
    with pytest.raises(ValueError, match="independent"):
        vi.solve(Operator(lambda z: z + z.mean(0) - 1, x, batched=True))
    flat_at_the_start = Operator(lambda z: z + z.mean(0) ** 3 / 9 - 1, x, batched=True)
    with pytest.raises(ValueError, match="independent"):
        vi.solve(flat_at_the_start, differentiable=True)


def test_a_nan_that_can_reach_a_shared_tensor_is_announced():
    shared, data = torch.ones((), requires_grad=True), torch.tensor([[1.0], [-1.0]])
    game = vi.games.Operator(lambda z: z - shared * data.log(), torch.zeros(2, 1), batched=True)
    with pytest.warns(UserWarning, match="share may get a gradient of NaN"):
        assert vi.solve(game, differentiable=True).solved.tolist() == [True, False]


def test_bounds_that_fit_no_problem_are_refused():
    with pytest.raises(ValueError, match=r"a bound of shape \(3,\)"):
        vi.games.Operator(torch.neg, torch.zeros(2, 4), vi.Box(torch.zeros(3), 1), batched=True)
