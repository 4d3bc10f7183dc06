"""What "converged" promises, on problems whose solution is known by construction."""

import pytest
import torch

import torch_vi as vi
from torch_vi.games import Lagrangian, MatrixGame, Nash, Operator, Saddle


def variable(values):
    return torch.as_tensor(values, dtype=torch.float64).clone().requires_grad_()


class Program:
    """A strictly convex program in plain units, built around its solution and its multipliers."""

    def __init__(self, seed, size=4):
        self.generator = torch.Generator().manual_seed(seed)
        self.solution, self.rows = self.normal(size), torch.linalg.qr(self.normal(size, size)).Q[:3]
        root = self.normal(size, size) / 2
        self.curvature, self.bend = root @ root.T + torch.eye(size), seed % 2
        self.prices = (0.5 + self.normal(3).abs()) * torch.tensor([1, seed % 3 > 0, 0])
        self.room = (0.5 + self.normal(3).abs()) * (self.prices == 0)
        self.start = self.normal(size) * (seed % 4 > 1)

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator, dtype=torch.float64)

    def units(self, *shape):
        """Factors between 1e-8 and 1e8. A third of them are 1."""
        powers = 16 * torch.rand(shape, generator=self.generator, dtype=torch.float64) - 8
        return 10 ** (powers * (self.normal(*shape) > -0.43))

    def loss(self, u):
        off = u - self.solution
        curved = off @ self.curvature @ off / 2 + self.bend * (off**4).sum()
        return curved - self.prices @ self.rows @ off

    def excess(self, u):
        return self.rows @ (u - self.solution) - self.room

    def gradient(self, u):
        off = u - self.solution
        return self.curvature @ off + 4 * self.bend * off**3 - self.prices @ self.rows


def as_lagrangian(p, unit, weight, scales):
    x = variable(p.start * unit)
    game = Lagrangian(lambda: weight * p.loss(x / unit), [x], lambda: scales * p.excess(x / unit))
    return game, lambda: x.detach()


def as_saddle(p, unit, weight, scales):
    x, y = variable(p.start * unit), variable([0.0] * 3)

    def f():
        return weight * p.loss(x / unit) + y @ (scales * p.excess(x / unit))

    return Saddle(f, [x], [y], max_constraint=vi.NonNegative()), lambda: x.detach()


def as_operator(p, unit, weight, scales):
    def F(z):
        u, y = z[:4] / unit, z[4:]
        pull = weight * p.gradient(u) + (y * scales) @ p.rows
        return torch.cat([pull / unit, -scales * p.excess(u)])

    box = vi.Box([-torch.inf] * 4 + [0] * 3, torch.inf)
    game = Operator(F, torch.cat([p.start * unit, torch.zeros(3)]), box)
    return game, lambda: game.z.detach()[:4]


def rescaled_runs(form, seeds, **options):
    """For each run its status, and how far it ended from the solution in plain units."""
    for seed in seeds:
        p = Program(seed)
        unit = p.units(4) if seed % 5 < 2 else p.units(1)
        game, point = form(p, unit, p.units(), p.units(3))
        result = vi.solve(game, **options)
        yield seed, result.status, float((point() / unit - p.solution).abs().max())


@pytest.mark.parametrize("form", [as_lagrangian, as_saddle, as_operator])
def test_no_choice_of_units_makes_a_wrong_point_converged(form):
    runs = list(rescaled_runs(form, range(12), max_calls=150))
    assert [run for run in runs if run[1] == "converged" and run[2] > 3e-3] == []
    assert sum(status == "converged" for _, status, _ in runs) >= 5


@pytest.mark.parametrize("method", [None, "extragradient"])
@pytest.mark.parametrize("constraint", [None, vi.Box(-5, 5), vi.Simplex(), vi.Ball(5.0)])
def test_a_loss_in_tiny_units_is_still_solved(constraint, method):
    wish = torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64)
    level = 3 * isinstance(constraint, vi.Simplex)  # which a simplex does not feel
    game = Operator(lambda z: 1e-8 * (z - wish + level), [1 / 3] * 3, constraint)
    assert game.residual() < 1e-6
    assert vi.solve(game, method=method).status == "converged"
    torch.testing.assert_close(game.z.detach(), wish, atol=1e-3, rtol=0)


def test_a_matrix_game_in_tiny_units_is_still_solved():
    x, _ = vi.solve(MatrixGame(1e-8 * torch.tensor([[3.0, -1], [-2, 1]]))).solution
    assert x.tolist() == pytest.approx([3 / 7, 4 / 7], abs=1e-3)


def test_a_small_residual_that_is_no_solution_says_why():
    result = vi.solve(Operator(lambda z: 0 * z + 1e-9, [1.0]), max_calls=30)
    assert (result.status, result.solved.item()) == ("budget", False)
    assert "do not cancel" in result.message


SOLVED_BY_ZEROS = {
    "a rotation": lambda: vi.games.Bilinear([[1.0]], x0=[1.0]),
    "a flat root": lambda: Operator(lambda z: z**3, [1.0]),
    "one entry": lambda: Operator(lambda z: z - torch.tensor([0.0, 1.0]), [1.0, 0.0]),
    "rounding in F": lambda: Operator(lambda z: z + 0.1 + 0.2 - 0.3, [0.0]),
    "a long decay": lambda: Operator(
        lambda z: 4 * z - torch.cat([torch.ones(1), z[:-1]]), [1.0] * 5000
    ),
}


@pytest.mark.parametrize("make", SOLVED_BY_ZEROS.values(), ids=SOLVED_BY_ZEROS)
def test_entries_of_a_solution_may_be_zero(make):
    assert vi.solve(make(), max_calls=600).status == "converged"


def test_a_point_outside_the_domain_of_a_loss_is_no_solution():
    """At x = −1 the slope of x − log(−x) vanishes, and so does autograd's of −x − log x."""
    x, y = variable(-1.0), variable(0.0)
    for game in Saddle(lambda: -x - x.log() - y * y, [x], [y]), Nash(lambda: [-x - x.log()], [x]):
        assert game.residual() == torch.inf
        result = vi.solve(game, max_calls=100)
        assert result.status != "converged"
        assert "not finite" in result.message


def test_log_utility_is_solved_without_a_set_for_its_domain():
    x, weights = variable([2.0, 2.0]), torch.tensor([1.0, 2.0], dtype=torch.float64)
    game = Lagrangian(lambda: -weights @ x.log(), [x], lambda: x.sum() - 1)
    assert vi.solve(game, max_calls=1500).status == "converged"
    assert x.tolist() == pytest.approx([1 / 3, 2 / 3], abs=1e-5)


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("blur", [0.3, 0.1, 0.03])
def test_an_entropic_plan_converges_with_and_without_gradients(blur, differentiable):
    gains, plan = variable(torch.randn(4, 4)), variable(torch.full((4, 4), 0.25))
    game = Lagrangian(
        lambda: (plan * (blur * plan.log() - gains)).sum(), [plan],
        equalities=lambda: [plan.sum(0) - 1, plan.sum(1) - 1], constraint=vi.NonNegative(),
    )  # fmt: skip
    result = vi.solve(game, differentiable=differentiable, max_calls=2000)
    assert (result.status, result.residual) == ("converged", game.residual())
    assert vi.solve(game).operator_calls < 10  # and it stays solved


def test_a_forbidden_move_changes_no_gradient():
    def gradient(A):
        A = variable(A)
        vi.solve(MatrixGame(A), differentiable=True).solution[0][0].backward()
        return A.grad[:2, :2]

    wide = [[0.3, -0.1, -1e12], [-0.2, 0.1, -1e12], [1e12, 1e12, 0]]
    torch.testing.assert_close(gradient(wide), gradient([[0.3, -0.1], [-0.2, 0.1]]))


def test_a_tiny_multiplier_is_not_taken_for_an_idle_one_in_the_gradient():
    x, budget = variable([0.0, 0.0]), variable(1.0)
    game = Lagrangian(lambda: 1e-8 * (x - 2).square().sum(), [x], lambda: 1e8 * (x.sum() - budget))
    vi.solve(game, differentiable=True).solution[0].sum().backward()
    assert (x.tolist(), budget.grad.item()) == (pytest.approx([0.5, 0.5]), pytest.approx(1))
