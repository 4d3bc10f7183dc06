"""The point is kept from step to step. No change that a user makes may go unseen."""

import copy
import gc
import weakref
from collections import defaultdict

import pytest
import torch

import torch_vi as vi


def option(**changes):
    return lambda opt: opt.param_groups[0].update(changes)


def first(opt):
    return opt.param_groups[0]["params"][0]


def new_parameter(opt):
    opt.param_groups[0]["params"][0] = first(opt).clone()  # equal in value


def new_data(opt):
    first(opt).grad, first(opt).data = None, first(opt).data.double() + 1


def new_group(opt):
    opt.param_groups[0] = {**opt.param_groups[0], "lr": 0.3}


def new_entry(opt):
    opt.state[first(opt)] = {**opt.state[first(opt)], "previous": torch.full((1,), 9.0)}


def new_states(opt):
    opt.state = defaultdict(dict, {p: {**s, "step": 0} for p, s in opt.state.items()})


def exchanged_states(opt):
    keys, values = list(opt.state), list(opt.state.values())
    opt.state.clear()
    opt.state.update(zip(reversed(keys), values, strict=True))


def loaded(opt):
    state = copy.deepcopy(opt.state_dict())
    state["param_groups"][0].update(lr=0.3, maximize=True)
    state["state"][0]["previous"] += 1
    opt.load_state_dict(state)


CHANGES = {
    "lr": option(lr=0.3),
    "lr as a tensor": option(lr=torch.tensor(0.3)),
    "maximize": option(maximize=True),
    "constraint": option(constraint=vi.Box(-0.1, 0.1)),
    "penalty": option(penalty=vi.L1(0.5)),
    "weight decay": option(weight_decay=0.5),
    "optimism": option(optimism=0.2),
    "base": option(base=torch.optim.Adagrad, base_kwargs={}),
    "momentum": option(momentum=0.5),
    "a new parameter": new_parameter,
    "one parameter more": lambda opt: opt.param_groups[0]["params"].append(torch.ones(1)),
    "one parameter less": lambda opt: opt.param_groups[0]["params"].pop(),
    "new data": new_data,
    "a replaced group": new_group,
    "an added group": lambda opt: opt.add_param_group({"params": [torch.ones(1)]}),
    "a removed group": lambda opt: opt.param_groups.pop(),
    "a new tensor in a state": lambda opt: opt.state[first(opt)].update(previous=torch.zeros(1)),
    "a replaced state": new_entry,
    "a cleared state": lambda opt: opt.state[first(opt)].clear(),
    "all states cleared": lambda opt: opt.state.clear(),
    "all states replaced": new_states,
    "exchanged states": exchanged_states,
    "a loaded state": loaded,
}


def after(change, *, forgets):
    groups = [
        {"params": [torch.ones(1), torch.full((1,), 2.0)]},
        {"params": [torch.full((1,), 3.0)]},
    ]
    opt = vi.OE(groups, lr=0.1, base=torch.optim.SGD)
    for step in range(6):
        if step == 2:
            change(opt)
        if forgets:
            opt._loop.point = None
        params = [p for group in opt.param_groups for p in group["params"]]
        for p in params:
            p.grad = p + 1
        opt.step()
    return [p.item() for p in params]


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_acts_as_if_nothing_were_kept(change):
    kept = after(change, forgets=False)
    assert kept == after(change, forgets=True)
    assert kept != after(lambda opt: None, forgets=False)


@pytest.mark.parametrize(
    ("change", "message"),
    [(option(lr=-1.0), "lr must be"), (option(constraint=vi.LorentzCone()), "Adam's metric")],
)
def test_a_wrong_change_is_refused_at_every_step(change, message):
    z = torch.ones(2)
    z.grad = torch.ones(2)
    opt = vi.OptimisticAdam([z])
    opt.step()
    change(opt)
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            opt.step()


def test_loading_frees_the_old_state():
    z = torch.ones(2)
    z.grad = torch.ones(2)
    opt = vi.OE([z])
    opt.step()
    old = weakref.ref(opt.state[z]["previous"])
    opt.load_state_dict(copy.deepcopy(opt.state_dict()))
    gc.collect()
    assert old() is None
