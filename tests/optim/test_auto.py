"""AutoMinMax against its definition, on games with known solutions, and on awkward models."""

import copy
import math
from functools import partial
from itertools import cycle

import numpy as np
import pytest
import torch
import torchvision
from torch import nn
from torch.nn.functional import mse_loss, softplus

import torch_vi as vi
from tests.optim import second_edition
from tests.optim.registry import through_a_file
from tests.optim.training import SHAPES, gradients, network, regression, stepped

COUPLING = torch.tensor([[1.0, 2, 0], [0, -1, 1], [3, 0, 1]])
every_edition = pytest.mark.parametrize("edition", [1, 2])


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("role", ["model", "critic", "multipliers"])
def test_the_second_edition_follows_its_transcription(role, maximize):
    shapes = [*SHAPES, (70, 80), (12, 1200), (12, 1200), (1, 8, 6, 3, 3)]
    start, *values = gradients(shapes, 64)
    start = [np.array(size * point) for size, point in zip(cycle([2, 0.1, 0, 0.01]), start)]
    values[33] = [1e4 * np.array(value) for value in values[33]]
    options = {"adversary": role != "model" and role, "maximize": maximize}
    found = stepped(lambda p: vi.AutoMinMax(p, **options), start, values, -1 if maximize else 1)
    for ours, expected in zip(found, second_edition.last_iterate(start, values, role), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-7)


def test_a_late_critic_has_not_spent_its_steps():
    start, *values = gradients([(4, 3), (4,)], 30)
    zeros = 199 * [[0 * value for value in values[0]]]
    early, late = (
        stepped(lambda p: vi.AutoMinMax(p, adversary=True, whitening_rank=0), start, wait + values)
        for wait in ([], zeros)
    )
    moves = [np.linalg.norm(end[0].numpy() - start[0]) for end in (early, late)]
    assert 1 <= moves[1] / moves[0] < 1.5  # Adam's first steps are longer after zeros


@pytest.mark.parametrize("shape", [(2, 2), (4, 4), (8, 512), (512, 8), (512,), (1, 512), (64, 64)])
def test_the_state_of_any_tensor_is_in_proportion(shape):
    parameter = torch.ones(shape)
    parameter.grad, opt = torch.randn(shape), vi.AutoMinMax([parameter], adversary="critic")
    opt.step()
    tensors = filter(torch.is_tensor, opt.state[parameter].values())
    assert sum(tensor.numel() for tensor in tensors) <= 8 * parameter.numel()


def test_a_gate_whose_gradient_keeps_its_sign_goes_further_than_under_adam():
    values = 2000 * [[np.array([-1.0])]]
    (ours,), (theirs,) = (
        stepped(make, [np.zeros(1)], values)
        for make in (vi.AutoMinMax, lambda params: torch.optim.Adam(params, 0.01))
    )
    assert ours > theirs


def test_a_spike_in_one_entry_does_not_freeze_the_layer():
    start, *values = gradients([(16, 8)], 100)
    spiked = copy.deepcopy(values)
    spiked[49][0][3, 2] = 1e8
    calm, shaken = (
        stepped(vi.AutoMinMax, start, run)[0] - stepped(vi.AutoMinMax, start, run[:80])[0]
        for run in (values, spiked)
    )
    assert shaken.abs().median() > 0.2 * calm.abs().median()


def play(make, value, size, steps):
    x, y = (torch.ones(size, requires_grad=True) for _ in "xy")
    players = [(y, make([y], adversary=True), -1), (x, make([x], adversary=False), 1)]
    for _ in range(steps):
        for point, opt, sign in players:
            (point.grad,) = torch.autograd.grad(sign * value(x, y), point)
            opt.step()
    return torch.cat([x, y]).norm().item()


@pytest.mark.parametrize(
    ("value", "size"),
    [
        (lambda x, y: x @ y, 1),
        (lambda x, y: x @ COUPLING @ y, 3),
        (lambda x, y: -softplus(x @ y), 1),
    ],
    ids=["xy", "bilinear", "dirac"],
)
def test_it_converges_with_no_schedule_where_adam_does_not(value, size):
    for edition in (1, 2):
        assert play(partial(vi.AutoMinMax, edition=edition), value, size, 2000) < 0.03, edition
    adam = play(lambda p, adversary: torch.optim.Adam(p, 2e-3, (0.5, 0.999)), value, size, 2000)
    assert adam > 0.5


def test_without_damping_the_bilinear_game_takes_longer():
    def make(params, adversary):
        return vi.AutoMinMax(params, adversary=adversary, multiplier_damping=0)

    assert play(make, lambda x, y: x @ COUPLING @ y, 3, 2000) > 0.1


def constrained(target, **options):
    """min 30·‖x − target‖²/2 subject to x ≤ 0. The multipliers are 30·max(target, 0)."""
    x, multipliers = torch.zeros_like(target), torch.zeros_like(target)
    dual = {"adversary": True, "maximize": True, "constraint": vi.NonNegative()}
    opt = vi.AutoMinMax([{"params": [x]}, {"params": [multipliers], **dual}], **options)
    for _ in range(2500):
        x.grad, multipliers.grad = 30 * (x - target) + multipliers, x.clone()
        opt.step()
        assert multipliers.min() >= 0
    return x, multipliers


@pytest.mark.parametrize("shape", [(2,), (2, 1)])
def test_it_finds_small_and_large_multipliers_with_no_bias(shape):
    x, multipliers = constrained(target := torch.tensor([1.0, -1.0]).view(shape))
    torch.testing.assert_close(multipliers, 30 * target.relu(), rtol=0.03, atol=1e-3)
    torch.testing.assert_close(x, target.clamp(max=0), rtol=0, atol=0.03)


def test_without_growth_a_large_multiplier_is_not_reached():
    assert constrained(torch.ones(1), multiplier_unit=None)[1] < 15


def test_a_named_role_holds_however_the_tensors_are_grouped():
    start, *values = gradients([(4, 3), (4,), (1, 4)], 9)
    whole = stepped(lambda params: vi.AutoMinMax(params, adversary=True), start, values)
    apart = stepped(
        lambda params: vi.AutoMinMax([{"params": [p]} for p in params], adversary="critic"),
        start,
        values,
    )
    torch.testing.assert_close(apart, whole)
    whole = stepped(lambda params: vi.AutoMinMax(params, adversary="multipliers"), start, values)
    apart = stepped(
        lambda params: vi.AutoMinMax([{"params": [p]} for p in params], adversary=True),
        start,
        values,
    )
    torch.testing.assert_close(apart, whole)


@every_edition
def test_rows_that_get_no_gradient_stay_exactly_where_they_are(edition):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(20, 8, padding_idx=7), nn.Linear(8, 1))
    opt = vi.AutoMinMax(model.parameters(), edition=edition)
    before = model[0].weight.detach().clone()
    for _ in range(90):
        tokens = torch.randint(15, (4,))
        opt.zero_grad()
        mse_loss(model(tokens)[:, 0], tokens.sin()).backward()
        opt.step()
    assert (model[0].weight == before).all(1).nonzero()[:, 0].tolist() == [7, *range(15, 20)]


def test_tensors_of_one_shape_keep_their_own_step_sizes():
    def last_move(flip):
        first, second = params = torch.zeros(2), torch.zeros(2)
        opt = vi.AutoMinMax(params[::-1] if flip else params, lookahead=None)
        for lr, trained in 9 * [(0.1, [first])] + 9 * [(0.001, [second])] + [(0.01, params)]:
            opt.zero_grad()
            opt.param_groups[0]["lr"] = lr
            for parameter in trained:
                parameter.grad = torch.ones(2)
            opt.step()
        return params

    torch.testing.assert_close(last_move(True), last_move(False))


def test_a_multiplier_that_never_stops_rising_stays_finite():
    multiplier = torch.zeros(1)
    opt = vi.AutoMinMax([multiplier], 1.0, adversary=True, lr_budget=None)
    for _ in range(500):
        multiplier.grad = -torch.ones(1)
        opt.step()
    assert 100 < multiplier < 1e5


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_layer_that_starts_at_zero_learns_in_any_precision(dtype):
    model = network().to(dtype)
    nn.init.zeros_(model[2].weight)
    assert regression(model, vi.AutoMinMax(model.parameters()), 300, dtype) < 0.05


def test_a_step_under_autocast_is_the_same():
    models = network(), network()
    for model, is_cast in zip(models, (False, True), strict=True):
        opt = vi.AutoMinMax(model.parameters())
        for _ in range(5):
            opt.zero_grad()
            model(torch.ones(4)).square().sum().backward()
            with torch.autocast("cpu", enabled=is_cast):
                opt.step()
    torch.testing.assert_close(*(model.state_dict() for model in models), rtol=0, atol=0)


def test_fine_tuning_with_adams_step_size_moves_about_as_far_as_adam():
    trained = network()
    before = regression(trained, vi.AutoMinMax(trained.parameters()), 300)
    distances = []
    for make in (torch.optim.Adam, vi.AutoMinMax):
        model = copy.deepcopy(trained)
        assert regression(model, make(model.parameters(), lr=1e-4), 100) < 2 * before
        distances.append(math.dist(*(m[0].weight.flatten().tolist() for m in (model, trained))))
    assert 1 / 3 < distances[1] / distances[0] < 3


def test_a_scheduler_scales_the_next_step_exactly():
    moves = []
    for gamma in (1.0, 0.1):
        point = torch.zeros(3, 2, dtype=torch.float64)
        opt = vi.AutoMinMax([point])
        scheduler = torch.optim.lr_scheduler.StepLR(opt, 31, gamma)
        for (value,) in gradients([(3, 2)], 32):
            before, point.grad = point.clone(), torch.tensor(value)
            opt.step()
            scheduler.step()
        moves.append((point - before) / gamma)
    torch.testing.assert_close(*moves)


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e-8, 1e15])
@pytest.mark.parametrize("adversary", [False, True])
@every_edition
def test_any_shape_layout_and_scale_takes_finite_steps(scale, adversary, edition):
    shapes = [*SHAPES, (0,), (0, 3), (1, 1, 1), (2, 3, 2, 2, 2), (600, 2)]
    params = [torch.zeros(shape) for shape in shapes]
    params += [torch.zeros(3, 4).T, torch.zeros(4, 3, 2, 2).to(memory_format=torch.channels_last)]
    opt = vi.AutoMinMax(params, adversary=adversary, edition=edition)
    for _ in range(6):
        for parameter in params:
            parameter.grad = scale * torch.ones(parameter.shape)
        opt.step()
    for parameter in params:
        assert parameter.isfinite().all()
        assert scale < 1e-8 or not parameter.numel() or -0.1 < parameter.mean() < 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@every_edition
def test_a_resume_between_two_refreshes_is_exact(dtype, edition):
    models = network().to(dtype), network().to(dtype)
    for model, is_resumed in zip(models, (False, True), strict=True):
        opt = vi.AutoMinMax(model.parameters(), adversary=True, edition=edition)
        regression(model, opt, 23, dtype)
        if is_resumed:
            saved, opt = through_a_file(opt.state_dict()), vi.AutoMinMax(model.parameters())
            opt.load_state_dict(saved)
        regression(model, opt, 24, dtype)
    torch.testing.assert_close(*(model.state_dict() for model in models), rtol=0, atol=0)


def test_adams_state_loads_as_a_fresh_start():
    model = network()
    regression(model, adam := torch.optim.Adam(model.parameters()), 3)
    opt = vi.AutoMinMax(model.parameters())
    opt.load_state_dict(adam.state_dict())
    twin = copy.deepcopy(model)
    assert regression(model, opt, 9) == regression(twin, vi.AutoMinMax(twin.parameters()), 9)


def test_adams_step_size_does_not_come_back_through_a_scheduler():
    model = network()
    adam, opt = torch.optim.Adam(model.parameters(), lr=2e-4), vi.AutoMinMax(model.parameters())
    torch.optim.lr_scheduler.LambdaLR(adam, lambda _: 1.0)
    opt.load_state_dict(adam.state_dict())
    assert torch.optim.lr_scheduler.LambdaLR(opt, lambda _: 1.0).get_last_lr() == [
        opt.defaults["lr"]
    ]


@pytest.mark.parametrize(("edition", "most"), [(1, 5), (2, 4)])
def test_the_state_of_resnet_18_is_a_few_vectors(edition, most):
    with torch.device("meta"):
        params = list(torchvision.models.resnet18().parameters())
    opt = vi.AutoMinMax(params, adversary=True, edition=edition)
    for parameter in params:
        parameter.grad = torch.empty_like(parameter)
    opt.step()
    tensors = [v for state in opt.state.values() for v in state.values() if torch.is_tensor(v)]
    assert 3 < sum(t.numel() for t in tensors) / sum(p.numel() for p in params) <= most


@pytest.mark.parametrize(("edition", "step", "slack"), [(1, 1e-5, 1e-3), (2, 1e-5 / 0.6, 1e-2)])
def test_the_monitor_shows_what_it_adapts(edition, step, slack, tmp_path):
    """The first edition is half-way through its warm-up. The second follows by iteration."""
    model, multiplier = network(), torch.full((2,), 4.0)
    groups = [{"params": model.parameters()}, {"params": [multiplier], "adversary": True}]
    opt = vi.AutoMinMax(groups, lr=1e-5, edition=edition)
    with vi.Monitor(opt, tmp_path, every=10) as monitor:
        for _ in range(10):
            multiplier.grad = torch.ones(2)
            model(torch.ones(4)).sum().backward()
            opt.step()
    found = {tag.removeprefix("vi/"): value for tag, value in monitor.latest.items()}
    assert found["step_size/group_0"] == pytest.approx(step, rel=1e-3)
    assert found["step_size/group_1"] == pytest.approx(step, rel=1e-3)
    assert found["step_growth/group_1"] == pytest.approx(4, rel=1e-3)
    assert found["top_eigenvalue_share/group_0"] == pytest.approx(1, rel=slack)  # one sample
    assert found["multiplier/group_1"] == pytest.approx(4, rel=1e-3)  # whose role was guessed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adversary": "yes"}, "adversary"),
        ({"max_side": -1}, "max_side"),
        ({"amsgrad": True}, "amsgrad"),
        ({"edition": 3}, "edition must be one of"),
        ({"edition": True}, "edition must be one of"),
        ({"edition": 2, "max_side": 8}, "'max_side' has no meaning in edition 2"),
        ({"edition": 1, "whitening_rank": 8}, "'whitening_rank' has no meaning in edition 1"),
        ({"base": "adam"}, "its own base"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vi.AutoMinMax([torch.ones(2)], **options)
