import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState

import torch_vi as vi
from tests.ecosystem.toy import Toy, assert_same, batches, closure_of, extra_adam, plain_loop


@pytest.fixture(autouse=True)
def _fresh_state():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def constrained(groups):
    return vi.ExtraAdam(groups, lr=0.01, constraint=vi.Box(-0.4, 0.4), output="average")


def prepared(make=extra_adam, *, scaler=None, **options):
    accelerator, model = Accelerator(cpu=True, **options), Toy()
    accelerator.scaler = scaler  # Accelerate makes one only for a GPU
    return accelerator, *accelerator.prepare(model, make(model.groups()))


@pytest.mark.parametrize("has_scaler", [False, True])
def test_phases_with_accumulation_and_a_resume_in_mid_iteration(has_scaler, tmp_path):
    def start():
        scaler = torch.amp.GradScaler("cpu") if has_scaler else None
        return prepared(constrained, scaler=scaler, gradient_accumulation_steps=2)

    accelerator, model, opt = start()
    for index, batch in enumerate(torch.stack(batches()).reshape(12, 4, 3)):
        if index == 6:
            accelerator.save_state(tmp_path)
            accelerator, model, opt = start()
            accelerator.load_state(tmp_path)
            assert opt.optimizer.phase == 1
        with accelerator.accumulate(model):
            accelerator.backward(model(batch))
            opt.step()
            opt.zero_grad()
    assert_same(model.flat(), plain_loop(constrained, with_closure=False))


def test_a_closure_works_without_a_scaler():
    _, model, opt = prepared()
    for batch in batches():
        opt.step(closure_of(model, opt, batch))
    assert_same(model.flat(), plain_loop(with_closure=True))


def test_a_closure_is_refused_with_a_scaler():
    accelerator, model, opt = prepared(scaler=torch.amp.GradScaler("cpu"))

    def closure():
        accelerator.backward(model(batches()[0]))

    closure()
    with pytest.raises(RuntimeError, match="without a closure"):
        opt.step(closure)
    assert_same(model.flat(), Toy().flat())
