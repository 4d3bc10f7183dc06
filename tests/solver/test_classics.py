"""Problems from the literature, against their published solutions."""

import pytest
import torch

import torch_vi as vi
from torch_vi.games import Affine, Lagrangian, Nash, Operator, Saddle
from torch_vi.solver import flattened, graphs


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def variable(values):
    return tensor(values).requires_grad_()


def solved(game, **options):
    result = vi.solve(game, max_calls=2000, **options)
    assert result.status == "converged", result
    return [part.tolist() for part in result.solution]


def four_quadratics(third, fourth, constant):
    def F(z):
        a, b, c, d = z
        return torch.stack([
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + third * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + fourth * d - constant,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ])  # fmt: skip

    return F


@pytest.mark.parametrize("start", [0.0, 1.0, 100.0])
def test_josephy_and_kojima_shindo(start):
    """Dirkse and Ferris (1995), MCPLIB. Neither is monotone, and the second is degenerate."""
    shared = pytest.approx([6**0.5 / 2, 0, 0, 0.5], abs=1e-4)
    assert solved(Operator(four_quadratics(3, 3, 1), [start] * 4, vi.NonNegative())) == [shared]
    (z,) = solved(Operator(four_quadratics(10, 9, 9), [start] * 4, vi.NonNegative()))
    assert z in (shared, pytest.approx([1, 0, 3, 0], abs=1e-4))


RANDOM_STARTS = (torch.rand(12, 4, generator=torch.Generator().manual_seed(0)) + 0.01).tolist()


@pytest.mark.parametrize("start", [[1.0] * 4, [0.1, 2.0, 0.3, 9.0], [0.0] * 4, *RANDOM_STARTS])
def test_mathiesens_economy(start):
    """Mathiesen (1987). Demand is infinite at a price of 0, and only the prices' ratios count."""

    def F(z):
        level, a, b, c = z
        income = 5 * b + 3 * c
        demands = level - 0.9 * income / a, 5 - level - 0.1 * income / b
        return torch.stack([b + c - a, *demands, 3 - level])

    ((level, *prices),) = solved(Operator(F, start, vi.NonNegative()))
    assert [level, *(p / prices[1] for p in prices)] == pytest.approx([3, 6, 1, 5], rel=1e-3)


def test_five_firms():
    """Murphy, Sherali and Soyster (1982). The price is infinite where nothing is made."""
    outputs = [variable(10.0) for _ in range(5)]

    def losses():
        price = (5000 / sum(outputs)) ** (1 / 1.1)
        rows = zip(outputs, (10, 8, 6, 4, 2), (1.2, 1.1, 1.0, 0.9, 0.8), strict=True)
        return [(c - price) * q + b / (b + 1) * (q / 5) ** (1 / b) * q for q, c, b in rows]

    found = solved(Nash(losses, outputs, constraints=[vi.NonNegative()] * 5))
    assert found == pytest.approx([36.933, 41.818, 43.707, 42.659, 39.179], abs=2e-3)


def test_the_river_basin():
    """Krawczyk and Uryasev (2000): three polluters share two limits."""
    emissions = tensor([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]]) * tensor([0.5, 0.25, 0.75])

    def F(z):
        x, taxes = z.split([3, 2])
        costs = tensor([0.1, 0.12, 0.15]) + 2 * tensor([0.01, 0.05, 0.01]) * x
        return torch.cat(
            [costs - 3 + 0.01 * (x.sum() + x) + taxes @ emissions, 100 - emissions @ x]
        )

    found = solved(Operator(F, [0.0] * 5, vi.NonNegative()))
    assert found == [pytest.approx([21.145, 16.028, 2.726, 0.574, 0], abs=2e-3)]


def test_hock_schittkowski_71():
    x = variable([1.0, 5.0, 5.0, 1.0])
    game = Lagrangian(
        lambda: x[0] * x[3] * x[:3].sum() + x[2], [x],
        lambda: 25 - x.prod(), lambda: x @ x - 40, constraint=vi.Box(1, 5),
    )  # fmt: skip
    assert solved(game)[0] == pytest.approx([1, 4.743, 3.82115, 1.379408], abs=1e-4)


def test_rosen_suzuki():
    x = variable([0.0] * 4)
    squares = tensor([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    slopes = tensor([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])

    def values():
        return squares @ x.square() + slopes @ x - tensor([0, 8, 10, 5])

    point, multipliers = solved(Lagrangian(lambda: values()[0], [x], lambda: values()[1:]))
    assert point + multipliers == pytest.approx([0, 1, 2, -1, 1, 0, 2], abs=1e-5)


def test_jaynes_die():
    """The distribution of most entropy whose mean is 4.5."""
    p, faces = variable([1 / 6] * 6), torch.arange(1.0, 7.0).double()
    game = Lagrangian(
        lambda: p @ p.log(), [p], None, lambda: p @ faces - 4.5, constraint=vi.Simplex()
    )
    published = [0.05435, 0.07877, 0.11416, 0.16545, 0.23977, 0.34749]
    assert solved(game)[0] == pytest.approx(published, abs=1e-5)


def test_murtys_problem():
    """Pivoting takes 2ⁿ steps on it."""
    A = 2 * torch.ones(100, 100).triu(1) + torch.eye(100)
    (z,) = solved(Affine(A, -torch.ones(100), constraint=vi.NonNegative()))
    assert z == pytest.approx([0] * 99 + [1], abs=1e-5)


def test_klee_and_mintys_cube():
    size = 6
    powers = 2.0 ** (torch.arange(size)[:, None] - torch.arange(size) + 1).double()
    A, b = powers.tril(-1) + torch.eye(size), 5.0 ** torch.arange(1, size + 1).double()
    x, gains = variable([0.0] * size), 2.0 ** torch.arange(size).flip(0).double()
    game = Lagrangian(lambda: -gains @ x, [x], lambda: A @ x - b, constraint=vi.NonNegative())
    assert solved(game)[0] == pytest.approx([0] * 5 + [5**6], abs=1e-4)


def test_kellys_line():
    """One long route shares each of n links with a short one, and gets 1/(n + 1) of them."""
    rate = variable([1.0] * 9)
    game = Lagrangian(
        lambda: -rate.log().sum(),
        [rate],
        lambda: rate[0] + rate[1:] - 1,
        constraint=vi.NonNegative(),
    )
    assert solved(game)[0] == pytest.approx([1 / 9] + [8 / 9] * 8, abs=1e-5)


class Orthant(vi.Constraint):
    def project(self, point):
        return point.relu()


@pytest.mark.parametrize(
    "constraint",
    [
        None,
        vi.Ball(3.0),
        vi.LorentzCone(),
        vi.Simplex(2.0),
        vi.Box([-1, 0] * 6, [1, 0] * 6),
        Orthant(),
    ],
)
def test_a_badly_conditioned_problem_on_each_set(constraint):
    basis, skew = torch.linalg.qr(torch.randn(12, 12).double())[0], torch.randn(12, 12).double()
    A = basis * torch.logspace(-2, 4, 12) @ basis.T + (skew - skew.T) / 100
    game = Affine(A, b := torch.randn(12).double(), constraint=constraint)
    z = tensor(solved(game)[0])
    moved = z - (A @ z + b)
    assert (z - (constraint.project(moved) if constraint else moved)).norm() <= 1e-6


@pytest.mark.parametrize(("dtype", "steep"), [(torch.float32, 1e4), (torch.float64, 1e8)])
def test_newtons_method_does_not_stop_on_a_peak(dtype, steep):
    """Its steps lead to x₀ = 0, and first-order steps leave that peak only slowly."""
    x, y = (torch.tensor(v, dtype=dtype, requires_grad=True) for v in ([0.1, 1.0], 0.0))
    game = Saddle(lambda: (x[0] ** 2 - 1) ** 2 / 10 + steep * x[1] ** 2 - y * y, [x], [y])
    result = vi.solve(game, tol=1e-4, max_calls=150)
    assert result.status != "converged" or abs(x[0].item()) == pytest.approx(1, abs=1e-2)


def test_an_operator_without_a_derivative_goes_on_by_first_order_steps():
    A = torch.diag(torch.logspace(0, 1.5, 5)).double().numpy()
    result = vi.solve(Operator(lambda z: torch.from_numpy(A @ z.numpy() - 1), [0.0] * 5))
    assert (result.status, result.method) == ("converged", "adaptive-extragradient")


def test_a_large_problem_never_forms_its_jacobian(monkeypatch):
    monkeypatch.setattr(graphs.Graph, "jacobian", None)
    slopes = torch.logspace(0, 1, flattened.MOST_VARIABLES + 1).double()
    shift = torch.ones_like(slopes, requires_grad=True)
    game = Operator(lambda z: slopes * z - shift, torch.zeros_like(slopes), vi.Box(0, 0.5))
    result = vi.solve(game, differentiable=True)
    assert (result.status, result.method) == ("converged", "adaptive-extragradient")
    result.solution[0].sum().backward()
    torch.testing.assert_close(shift.grad, (slopes > 2) / slopes)
