"""The rest of torch: schedulers, clipping, mixed precision, compiled models, odd parameters."""

import copy
import inspect

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as S

import torch_vi as vi
from tests.ecosystem.toy import Toy, assert_same, batches, closure_of, extra_adam, plain_loop
from tests.optim.registry import through_a_file

SCHEDULERS = {
    S.LambdaLR: lambda opt: S.LambdaLR(opt, lambda t: 1 / (1 + t)),
    S.MultiplicativeLR: lambda opt: S.MultiplicativeLR(opt, lambda t: 0.9),
    S.StepLR: lambda opt: S.StepLR(opt, 2),
    S.MultiStepLR: lambda opt: S.MultiStepLR(opt, [1, 4]),
    S.ConstantLR: lambda opt: S.ConstantLR(opt, total_iters=4),
    S.LinearLR: S.LinearLR,
    S.ExponentialLR: lambda opt: S.ExponentialLR(opt, 0.8),
    S.PolynomialLR: S.PolynomialLR,
    S.CosineAnnealingLR: lambda opt: S.CosineAnnealingLR(opt, 6),
    S.CosineAnnealingWarmRestarts: lambda opt: S.CosineAnnealingWarmRestarts(opt, 4),
    S.CyclicLR: lambda opt: S.CyclicLR(opt, 0.001, 0.02, step_size_up=2),
    S.OneCycleLR: lambda opt: S.OneCycleLR(opt, 0.02, total_steps=8),
    S.ReduceLROnPlateau: lambda opt: S.ReduceLROnPlateau(opt, patience=1),
    S.SequentialLR: lambda opt: S.SequentialLR(opt, [S.LinearLR(opt), S.StepLR(opt, 1)], [4]),
    S.ChainedScheduler: lambda opt: S.ChainedScheduler([S.LinearLR(opt), S.StepLR(opt, 2)]),
}


def test_every_scheduler_is_listed():
    classes = {getattr(S, name) for name in S.__all__} - {S.LRScheduler}
    assert set(filter(inspect.isclass, classes)) == set(SCHEDULERS)


@pytest.mark.parametrize("kind", SCHEDULERS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("base", ["adam", torch.optim.Adam])
def test_a_scheduler_acts_as_on_adam_also_after_a_resume(kind, base):
    def run(make, resume_at=None):
        model = Toy()
        opt = make(model.groups())
        scheduler = SCHEDULERS[kind](opt)
        for index, batch in enumerate(batches()):
            if index == resume_at:
                saved = through_a_file(opt.state_dict()), copy.deepcopy(scheduler.state_dict())
                opt = make(model.groups())
                scheduler = SCHEDULERS[kind](opt)
                opt.load_state_dict(saved[0])
                scheduler.load_state_dict(saved[1])
            opt.step(closure_of(model, opt, batch))
            scheduler.step(*[1.0] * (kind is S.ReduceLROnPlateau))
        return model.flat()

    ours = run(lambda groups: vi.GradientDescentAscent(groups, lr=0.01, base=base), resume_at=3)
    assert_same(ours, run(lambda groups: torch.optim.Adam(groups, lr=0.01)))


@pytest.mark.parametrize("with_closure", [False, True])
def test_accumulation_and_clipping(with_closure):
    results = []
    for pieces in (1, 4):
        model = Toy()
        opt = vi.ExtraGradient(model.groups(), lr=0.5)
        for batch in batches():

            def closure(model=model, opt=opt, batch=batch, pieces=pieces):
                opt.zero_grad(set_to_none=False)
                for piece in batch.chunk(pieces):
                    (model(piece) / pieces).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 0.01)

            opt.step(closure) if with_closure else (closure(), opt.step())
        results.append(model.flat())
    assert_same(*results)
    assert (results[0] - Toy().flat()).norm() <= opt.iteration * 0.5 * 0.01


@pytest.mark.parametrize("with_closure", [False, True])
def test_an_open_autocast_block_sees_every_move(with_closure):
    results = []
    for is_cached in (True, False):
        with torch.autocast("cpu", torch.bfloat16, cache_enabled=is_cached):
            results.append(plain_loop(with_closure=with_closure, dtype=torch.float32))
    assert_same(*results, atol=0)
    assert_same(results[0], plain_loop(with_closure=with_closure, dtype=torch.float32), atol=0.05)


def test_an_open_autocast_block_sees_the_output():
    model, (batch, *_) = Toy(torch.float32), batches(dtype=torch.float32)
    opt = vi.ExtraGradient(model.groups(), lr=0.5, output="average")
    for _ in range(5):
        opt.step(closure_of(model, opt, batch))
    with torch.autocast("cpu", torch.bfloat16):
        before = model(batch)
        with opt.output():
            assert model(batch) != before
        assert model(batch) == before


@pytest.mark.parametrize("overflow_in_phase", [0, 1])
def test_a_phase_that_the_scaler_skips_is_repeated(overflow_in_phase):
    model, data = Toy(torch.float32), batches(dtype=torch.float32)
    opt, scaler = extra_adam(model.groups()), torch.amp.GradScaler("cpu", init_scale=2.0**10)
    with_overflow = [
        *data[: 2 + overflow_in_phase],
        data[0] * torch.nan,
        *data[2 + overflow_in_phase :],
    ]
    for batch in with_overflow:
        opt.zero_grad()
        scaler.scale(model(batch)).backward()
        scaler.step(opt)
        scaler.update()
    assert scaler.get_scale() == 2**9
    assert_same(model.flat(), plain_loop(with_closure=False, dtype=torch.float32), atol=0)


def test_a_closure_through_the_scaler_is_refused():
    model, scaler = Toy(torch.float32), torch.amp.GradScaler("cpu")
    opt = extra_adam(model.groups())
    S.StepLR(opt, 1)

    def closure():
        scaler.scale(model(torch.ones(2, 3))).backward()

    closure()
    with pytest.raises(RuntimeError, match="without a closure"):
        scaler.step(opt, closure)
    assert_same(model.flat(), Toy(torch.float32).flat())


def test_an_extrapolation_that_bypassed_the_scaler_is_undone():
    model, scaler = Toy(torch.float32), torch.amp.GradScaler("cpu")
    opt = vi.ExtraSGD(model.groups())
    scaler.scale(model(torch.ones(2, 3))).backward()
    opt.extrapolation()
    with pytest.raises(RuntimeError, match=r"gradients of extrapolation\(\)"):
        scaler.step(opt)
    assert_same(model.flat(), Toy(torch.float32).flat())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_with_dropout_shares_its_sample():
    net = nn.Sequential(nn.Linear(512, 512), nn.Dropout(0.5))  # large enough to trade memory
    twin, masks = copy.deepcopy(net), []
    for model in (torch.compile(net, backend="aot_eager"), twin):
        torch.manual_seed(1)
        opt = vi.SameSampleSEG(model.parameters(), lr=0.1)

        def closure(model=model, opt=opt):
            opt.zero_grad()
            masks.append((output := model(torch.ones(2, 512))) == 0)
            output.square().mean().backward()

        for _ in range(2):
            opt.step(closure)
    assert [torch.equal(masks[0], mask) for mask in masks[:4]] == [True, True, False, False]
    torch.testing.assert_close(net[0].weight, twin[0].weight)


def test_named_parameters_are_named_in_errors_and_states():
    model = Toy()
    opt = vi.ExtraAdam(model.named_parameters(), check_finite=True)
    assert opt.state_dict()["param_groups"][0]["param_names"][0] == "G.0.weight"
    for bad in (None, torch.inf):
        closure_of(model, opt, batches()[0])()
        if bad is None:
            opt.step()
    model.D[2].weight.grad[0, 1] = torch.inf
    with pytest.raises(FloatingPointError, match=r"'D\.2\.weight'"):
        opt.step()
    assert opt.phase == 0
    assert_same(model.flat(), Toy().flat(), atol=0)


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_tied_weights_move_once():
    net = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
    net[1].weight = net[0].weight = nn.Parameter(torch.ones(1, 1))
    opt = vi.ExtraGradient(net.parameters(), lr=0.25)
    opt.step(lambda: net(torch.ones(1)).backward())
    assert net[1].weight.item() == 0.75
    with pytest.raises(ValueError, match="twice"):
        vi.ExtraGradient([net[0].weight, net[1].weight])


def test_parameters_that_a_tool_puts_into_a_group_are_adopted():
    model = Toy()
    opt = vi.PastExtraGradient(Toy().groups(), lr=0.1, output="average")
    for group, new in zip(opt.param_groups, model.groups(), strict=True):
        group["params"] = list(new["params"])
    for batch in batches():
        opt.step(closure_of(model, opt, batch))
    assert_same(
        model.flat(), plain_loop(lambda g: vi.PastExtraGradient(g, lr=0.1), with_closure=True)
    )
    assert len(opt.state_dict()["state"]) == 7


@pytest.mark.parametrize("name", [n for n in vi.METHODS if n != "mirror-prox-sliding"])
def test_bfloat16_beside_float32_and_its_average_resumes_whole(name):
    half, single = torch.ones(4, dtype=torch.bfloat16), torch.ones(4)
    groups = [{"params": [half, single]}, {"params": [torch.ones(1)]}]
    opt = vi.METHODS[name](groups, lr=0.3, output="average")

    def closure():
        for p in (half, single, *groups[1]["params"]):
            p.grad = p - 3

    for _ in range(60):
        opt.step(closure)
    with opt.output():
        assert half.float().tolist() == pytest.approx(single.tolist(), abs=0.06)
    exact = opt.state[half]["answer"].clone()
    opt.load_state_dict(through_a_file(opt.state_dict()))
    torch.testing.assert_close(opt.state[half]["answer"], exact, rtol=0, atol=0)
