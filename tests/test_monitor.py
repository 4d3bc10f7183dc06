import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_vi as vi
from tests.optim.problem import Problem, by_phases
from tests.optim.registry import build, every_method


def scalars(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {t: {e.step: e.value for e in events.Scalars(t)} for t in events.Tags()["scalars"]}


def test_a_matrix_game_is_measured_at_the_output(tmp_path):
    game = vi.games.MatrixGame(torch.randn(4, 5, dtype=torch.float64))
    opt = vi.ExtraGradient(game.param_groups(), lr=0.1, output="average")
    with vi.Monitor(opt, tmp_path, game, every=10):
        for _ in range(25):
            opt.step(game)
    written = scalars(tmp_path)
    assert written["vi/operator_calls"] == {10: 20, 20: 40, 25: 50}
    with opt.output():
        assert written["vi/gap"][25] == pytest.approx(game.gap())
        assert written["vi/residual"][25] == pytest.approx(game.residual())
    opt.step(game)
    assert scalars(tmp_path) == written


@pytest.mark.parametrize("iterate", [lambda opt, closure: opt.step(closure), by_phases])
def test_without_a_game_the_residual_is_that_of_the_first_call(tmp_path, iterate):
    problem, expected = Problem("box and ball"), {}
    opt = vi.ExtraGradient(problem.groups(), lr=0.1)
    with SummaryWriter(tmp_path) as writer:
        with vi.Monitor(opt, writer, every=2):
            for k in range(1, 5):
                z = problem.z
                expected[k] = np.linalg.norm(z - problem.sets.prox(z, problem.H(z), 1.0))
                iterate(opt, problem)
        writer.add_scalar("mine", 1.0, 0)
    written = scalars(tmp_path)
    assert written["vi/residual"] == pytest.approx({k: expected[k] for k in (2, 4)})
    assert sorted(written) == ["mine", "vi/operator_calls", "vi/residual"]


@every_method
@pytest.mark.filterwarnings("ignore:every group leads")
def test_watching_changes_nothing(name, tmp_path):
    results = []
    for is_watched in (False, True):
        torch.manual_seed(0)
        game = vi.games.Operator(lambda z: z.flip(0) + z + torch.randn(2) / 100, torch.ones(2))
        opt = build(name, game.param_groups(), output="average")
        monitor = vi.Monitor(opt, tmp_path, game, every=1) if is_watched else None
        extra = {"full": game} if name.startswith("variance") else {}
        for _ in range(4):
            opt.step(game, **extra)
        results.append((game.z.tolist(), game.z.grad.tolist(), torch.rand(1).item()))
    monitor.close()
    assert results[0] == results[1]
    assert len(scalars(tmp_path)["vi/residual"]) == 4


@pytest.mark.parametrize("addition", ["penalty", "smooth"])
def test_what_the_optimizer_adds_to_a_game_counts_in_the_residual(addition, tmp_path):
    game = vi.games.Bilinear([[1.0]], b=[1.0], c=[2.0])
    options = {"penalty": vi.L1(0.5)} if addition == "penalty" else {}
    extra = {} if options else {"smooth": lambda: (game.x - 3).square().sum().backward()}
    opt = vi.ExtraGradient(game.param_groups(), lr=0.3, **options)
    with vi.Monitor(opt, tmp_path, game) as monitor:
        for _ in range(400):
            opt.step(game, **extra)
    assert monitor.latest["vi/residual"] < 1e-5 < 0.5 < game.residual()


def test_bad_arguments(tmp_path):
    game, other = (vi.games.Bilinear([[1.0]]) for _ in range(2))
    with pytest.raises(TypeError, match="GradientDescentAscent"):
        vi.Monitor(torch.optim.SGD(game.param_groups()), tmp_path, game)
    with pytest.raises(ValueError, match="none of this game's"):
        vi.Monitor(vi.OE(game.param_groups()), tmp_path, other)
    with pytest.raises(ValueError, match="every"):
        vi.Monitor(vi.OE(game.param_groups()), tmp_path, every=0)


def test_two_monitors_share_a_writer_by_their_prefixes(tmp_path):
    x, y = torch.ones(1, requires_grad=True), torch.full((1,), 2.0, requires_grad=True)
    opts = {"x": vi.GradientDescentAscent([x]), "y": vi.GradientDescentAscent([y])}
    (x * y).backward()
    with SummaryWriter(tmp_path) as writer:
        for name, opt in opts.items():
            with vi.Monitor(opt, writer, prefix=name):
                opt.step()
    written = scalars(tmp_path)
    assert (written["x/residual"], written["y/residual"]) == ({1: 2}, {1: 1})
    assert not any(tag.startswith("vi/") for tag in written)


@pytest.mark.parametrize(("maximize", "limit"), [(True, None), (False, vi.Box(-9, 9))])
@pytest.mark.parametrize("method", [vi.AutoMinMax, vi.OptimisticAdam])
def test_each_constraint_is_averaged_between_records_before_the_worst_is_taken(
    tmp_path, method, maximize, limit
):
    prices, level = torch.zeros(2, requires_grad=True), torch.zeros(1, requires_grad=True)
    role = {"adversary": "multipliers", "maximize": maximize}
    opt = method(
        [
            {"params": [prices], "constraint": vi.NonNegative(), **role},
            {"params": [level], "constraint": limit, **role},
        ]
    )
    batches = torch.tensor([[3.0, -5, 1], [-5, 1, -5], [1, 4, 1], [1, 2, 0]])
    with vi.Monitor(opt, tmp_path, every=2):
        for values in batches:
            opt.zero_grad()
            (torch.cat([prices, level]) @ (values if maximize else -values)).backward()
            opt.step()
    written = scalars(tmp_path)
    assert written["vi/violation/group_0"] == {2: -1, 4: 3}
    assert written["vi/violation/group_1"] == {2: 2, 4: 0.5}
    assert written["vi/multiplier/group_0"][4] == prices.max().item() > 0
    assert written["vi/multiplier/group_1"][4] == level.abs().item() > 0


def test_any_optimizer_gets_the_curves_of_ours_and_goes_on_from_its_state(tmp_path):
    def curves(optimizer, **options):
        x = torch.tensor([3.0, -4.0], requires_grad=True)
        opt = optimizer([x], lr=0.1, **options)
        for steps in (3, 5):
            with vi.Monitor(opt, tmp_path, every=4) as monitor:
                for _ in range(steps):
                    x.grad = 2 * x.detach()
                    opt.step()
        return monitor.latest

    ours = curves(vi.GradientDescentAscent, base="adam", betas=(0.9, 0.999))
    assert curves(torch.optim.Adam) == pytest.approx(ours)
    assert ours["vi/operator_calls"] == 8
