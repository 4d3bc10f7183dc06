import lightning
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

import torch_vi as vi
from tests.ecosystem.toy import Toy, assert_same, batches, closure_of, extra_adam, plain_loop

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Automatic(lightning.LightningModule):
    def __init__(self, make=extra_adam, dtype=torch.float64):
        super().__init__()
        self.toy, self.make = Toy(dtype), make

    def configure_optimizers(self):
        return self.make(self.toy.groups())

    def training_step(self, batch):
        return self.toy(batch)


class Manual(Automatic):
    def __init__(self, how, make=extra_adam):
        super().__init__(make)
        self.automatic_optimization, self.how = False, how

    def training_step(self, batch, index):
        opt = self.optimizers()

        def closure():
            opt.zero_grad()
            self.manual_backward(self.toy(batch))

        if self.how == "closure":
            opt.step(closure)
            with opt.output():
                return
        closure()
        if self.how == "extrapolation" and index % 2 == 0:
            opt.extrapolation()
        else:
            (opt.optimizer if self.how == "unwrapped" else opt).step()


def fit(module, checkpoint=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 1, "enable_checkpointing": False, "accelerator": "cpu", **options}
    trainer = lightning.Trainer(**quiet, **options)
    data = torch.stack(batches(dtype=module.toy.G[0].weight.dtype))
    trainer.fit(module, torch.utils.data.DataLoader(data, batch_size=None), ckpt_path=checkpoint)
    return module.toy.flat(), trainer


@pytest.mark.parametrize("make", [extra_adam, vi.SameSampleSEG, vi.OptimisticAdam, vi.AMP])
def test_automatic_optimization_repeats_the_closure_on_one_batch(make):
    assert_same(fit(Automatic(make))[0], plain_loop(make, with_closure=True))


def test_a_checkpoint_resumes(tmp_path):
    fit(Automatic())[1].save_checkpoint(tmp_path / "last.ckpt")
    resumed, _ = fit(Automatic(), tmp_path / "last.ckpt", max_epochs=2)
    assert_same(resumed, plain_loop(with_closure=True, data=2 * batches()), atol=0)


def test_accumulation_is_right_with_one_call_and_refused_with_two():
    joined = list(torch.stack(batches()).reshape(3, 16, 3))
    accumulated, _ = fit(Automatic(vi.OptimisticAdam), accumulate_grad_batches=2)
    assert_same(accumulated, plain_loop(vi.OptimisticAdam, with_closure=True, data=joined))
    with pytest.raises(RuntimeError, match="accumulate_grad_batches > 1"):
        fit(module := Automatic(), accumulate_grad_batches=2)
    assert_same(module.toy.flat(), Toy().flat())


def test_with_a_scaler_each_batch_is_a_phase():
    def scaled():
        return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1.0))

    model = Toy(torch.float32)
    opt = extra_adam(model.groups())
    for batch in batches(dtype=torch.float32):
        with torch.autocast("cpu", torch.float16):
            closure_of(model, opt, batch)()
        opt.step()
    assert_same(fit(Automatic(dtype=torch.float32), plugins=scaled())[0], model.flat(), atol=1e-6)
    with pytest.raises(RuntimeError, match="needs a closure"):
        fit(Automatic(vi.SameSampleSEG, torch.float32), plugins=scaled())


@pytest.mark.parametrize("how", ["closure", "extrapolation", "unwrapped"])
def test_manual_optimization(how):
    assert_same(fit(Manual(how))[0], plain_loop(with_closure=how == "closure"))


def test_a_bare_step_is_right_with_one_call_and_refused_with_two():
    ours, _ = fit(Manual("bare", vi.OptimisticAdam))
    assert_same(ours, plain_loop(vi.OptimisticAdam, with_closure=False))
    with pytest.raises(RuntimeError, match="Lightning's manual optimization"):
        fit(module := Manual("bare"))
    assert_same(module.toy.flat(), Toy().flat())
