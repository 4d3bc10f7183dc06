"""A `torch.distributed.checkpoint` of format 1 opens in the way that docs/recipes.md describes.

stored/distributed-1 is `saved(*trained(5))`, as the release wrote it.
"""

from pathlib import Path

import torch
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_vi as vi


def trained(calls):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 2, dtype=torch.float64)
    groups = [{"params": [model.weight]}, {"params": [model.bias], "maximize": True}]
    opt = vi.ExtraAdam(groups, lr=0.1, output="average", constraint=vi.Box(-1, 1))
    train(model, opt, calls)
    return model, opt


def train(model, opt, calls):
    for _ in range(calls):
        opt.zero_grad()
        model(torch.eye(3).double()).sin().sum().backward()
        opt.step()


def saved(model, opt):
    return dict(zip(("model", "opt"), get_state_dict(model, opt), strict=True))


def test_it_goes_on_as_an_unbroken_run(tmp_path):
    dcp_to_torch_save(Path(__file__).parent / "stored" / "distributed-1", tmp_path / "old.pt")
    old, (model, opt) = torch.load(tmp_path / "old.pt"), trained(0)
    set_state_dict(model, opt, model_state_dict=old["model"], optim_state_dict=old["opt"])
    train(model, opt, 5)
    unbroken, unbroken_opt = trained(10)
    with opt.output(), unbroken_opt.output():
        torch.testing.assert_close(model.state_dict(), unbroken.state_dict())
