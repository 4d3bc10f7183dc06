"""The loops that people train in, and stored states."""

import copy
import io
from functools import partial
from pathlib import Path

import lightning
import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torch_vi as vi
from tests.limits.toy import INPUTS, Run, assert_limits_hold, batch, new_model, stated

STORED = Path(__file__).parents[1] / "promises" / "stored" / "limits-1.pt"


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("steps", [0, 1, 70])
def test_a_run_resumes_bit_for_bit(steps):
    whole, resumed = Run().train(steps), Run().train(3)
    for part in ("model", "opt", "limits"):
        getattr(resumed, part).load_state_dict(through_a_file(getattr(whole, part).state_dict()))
    resumed.steps = steps
    assert_same(resumed.train(60).weights(), whole.train(60).weights())
    assert_same(resumed.limits.state_dict(), whole.limits.state_dict())


def test_a_state_of_the_first_format_opens_whole():
    stored, limits = torch.load(STORED), Run().limits
    limits.load_state_dict(stored["state"])
    report = {name: tuple(status) for name, status in limits.report().items()}
    torch.testing.assert_close(report, stored["report"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state.update(version=torch.tensor(2)), "Upgrade"),
        (lambda state: state.pop("each.table"), "incomplete"),
        (lambda state: state.pop("each.each"), "incomplete"),
        (lambda state: state.clear(), "Missing key"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(damage, message):
    limits, state = Run().train(2).limits, Run().train(5).limits.state_dict()
    before = limits.state_dict()
    damage(state)
    with pytest.raises((ValueError, RuntimeError), match=message):
        limits.load_state_dict(state)
    assert_same(limits.state_dict(), before)


def test_only_step_moves_the_multipliers_and_validation_does_not_count():
    plain, watched = Run(), Run()
    for _ in range(30):
        loss, named = stated(watched.model, batch(99))
        with torch.inference_mode():
            watched.limits(loss, **named)
        watched.limits.eval()(loss, **named)
        watched.limits.train()
        random = torch.get_rng_state()
        assert_same(watched.train(1).weights(), plain.train(1).weights())
        assert_same(torch.get_rng_state(), random)


def test_micro_batches_move_the_multipliers_as_their_whole_batch_does(monkeypatch):
    whole = Run().train(80)
    monkeypatch.setattr("torch_vi.limits.module._PROBE_EVERY", 1000)  # a probe sees one of them
    halves = copy.deepcopy(whole)
    for _ in range(10):
        halves.opt.zero_grad()
        for rows in batch(halves.steps).chunk(2):
            loss, named = stated(halves.model, rows)
            (halves.limits(loss, **named) / 2).backward()
        halves.opt.step()
        halves.limits.step()
        halves.steps += 1
    torch.testing.assert_close(
        halves.limits.report(), whole.train(10).limits.report(), atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    "optimizer", [partial(vi.ExtraAdam, lr=0.02), partial(torch.optim.Adam, lr=0.02)]
)
def test_a_closure_may_be_called_once_or_twice(optimizer):
    run = Run(optimizer=optimizer)
    for step in range(400):
        run.opt.step(lambda step=step: (run.opt.zero_grad(), run.backward(batch(step)))[1])
        run.limits.step()
    assert_limits_hold(run.model)


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_float16_with_a_scaler(unit):
    run, scaler = Run(), torch.amp.GradScaler("cpu")
    for step in range(400):
        with torch.autocast("cpu", torch.float16):
            loss, named = stated(run.model, batch(step), unit)
            total = run.limits(loss, **named)
        run.opt.zero_grad()
        scaler.scale(total).backward()
        scaler.step(run.opt)
        scaler.update()
        run.limits.step()
    assert_limits_hold(run.model)


@pytest.mark.parametrize("kind", ["reentrant", "recomputed", "compiled"])
def test_graphs_that_may_allow_only_one_backward_pass(kind):
    def problem(model, rows):
        if kind == "compiled":
            return stated(compiled, rows)
        is_reentrant = kind == "reentrant"
        return stated(
            lambda x: checkpoint(model, x.requires_grad_(), use_reentrant=is_reentrant), rows
        )

    run = Run(problem)
    compiled = torch.compile(run.model, backend="aot_eager")
    assert_limits_hold(run.train(500).model)


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_trains_and_resumes_with_the_limits_in_its_checkpoint(tmp_path):
    class Limited(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = new_model()
            self.limits = vi.Limits(self.model.parameters())

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

        def training_step(self, rows):
            loss, named = stated(self.model, rows)
            return self.limits(loss, **named)

        validation_step = training_step

        def optimizer_step(self, *arguments, **options):
            super().optimizer_step(*arguments, **options)
            self.limits.step()

    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", **dict.fromkeys(quiet, False))
    trainer.fit(module := Limited(), *(DataLoader([*map(batch, range(n))], None) for n in (40, 2)))
    assert_same(module.model.state_dict(), Run().train(40).model.state_dict())
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = Limited.load_from_checkpoint(tmp_path / "last.ckpt")
    assert_same(loaded.limits.report(), module.limits.report())


@pytest.mark.parametrize("optimizer", [vi.AutoMinMax, torch.optim.Adam])
def test_the_monitor_draws_each_limit_and_changes_nothing(optimizer, tmp_path):
    run = Run(optimizer=optimizer)
    with vi.Monitor(run.opt, tmp_path, every=10, limits=run.limits) as monitor:
        run.train(35)
    assert_same(run.weights(), Run(optimizer=optimizer).train(35).weights())
    report = run.limits.report()
    drawn = [monitor.latest[f"vi/limits/mean/{curve}"] for curve in report["mean"]._fields[:4]]
    assert drawn == pytest.approx([*map(float, report["mean"][:4])])
    assert monitor.latest["vi/limits/each/value"] == report["each"].value.max()
    assert report["each"].value.shape == (len(INPUTS),)
