"""Any sequence of what scripts do, drawn by Hypothesis.

Two models live through the same script. One has `torch.optim.Adam`, and `OptimisticAdam` without
optimism has to equal it. Every other method has to go on from the weights as they are.
"""

import copy

import pytest
import torch
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import torch_vi as vi
from tests.optim.contract.runs import call
from tests.optim.registry import build, every_method, through_a_file

SIZES = ((3,), (2, 2), (), (4,))
LR = 0.01
NEAR = 3.0
"""Further than all steps of a script can go, and much less than any loaded weights are apart."""

pytestmark = pytest.mark.filterwarnings(
    "ignore:every group leads", "ignore:the weights keep being changed"
)
subsets = st.sets(st.integers(0, len(SIZES) - 1))


class Trainee:
    """Parameters that are each drawn to a target near where the script last put them."""

    def __init__(self, make):
        self.make = make
        self.params = [torch.full(size, 20.0).double().requires_grad_() for size in SIZES]
        self.homes = [p.detach().clone() for p in self.params]
        self.opt = make([{"params": self.params[:2]}, {"params": self.params[2:3]}])

    def step(self, unused):
        def closure():
            for index, (p, home) in enumerate(zip(self.params, self.homes, strict=True)):
                is_used = p.requires_grad and index not in unused
                p.grad = torch.tanh(p.detach() - home - 0.5) if is_used else None

        if isinstance(self.opt, vi.Method):
            call(self.opt, closure)
        else:
            self.opt.step(closure)

    def resume(self):
        saved = through_a_file(self.opt.state_dict())
        self.opt = self.make([{"params": g["params"]} for g in self.opt.param_groups])
        self.opt.load_state_dict(saved)


class Script(RuleBasedStateMachine):
    def __init__(self, *makers):
        super().__init__()
        self.trainees = [*map(Trainee, makers)]
        self.loads = 0

    @rule(unused=subsets | st.just(set()), times=st.integers(1, 3))
    def step(self, unused, times):
        for trainee in self.trainees * times:
            try:
                trainee.step(unused)
            except RuntimeError as error:
                # A method that moves one group at a time may say that one is missing.
                assert "opt.active_blocks" in str(error)  # noqa: PT017

    @rule(index=st.integers(0, 3), is_trained=st.booleans())
    def freeze(self, index, is_trained):
        for trainee in self.trainees:
            trainee.params[index].requires_grad_(is_trained)

    @rule(which=subsets, way=st.sampled_from(["copy_", "into data", "new data"]))
    def load_weights(self, which, way):
        self.loads += 1
        for trainee in self.trainees:
            for index in which:
                p, home = trainee.params[index], trainee.homes[index]
                home.copy_(torch.arange(home.numel()).view_as(home) + 20 + 50 * self.loads)
                if way == "new data":
                    p.data = home.clone()
                else:
                    (p.detach() if way == "copy_" else p.data).copy_(home)

    @rule(which=st.none() | subsets)
    def clear_state(self, which):
        for trainee in self.trainees:
            if which is None:
                trainee.opt.state.clear()
            for index in which or ():
                trainee.opt.state.pop(trainee.params[index], None)

    @rule(in_place=st.booleans())
    def edit_state(self, in_place):
        for trainee in self.trainees:
            for state in filter(None, trainee.opt.state.values()):
                state["notes"] = torch.ones(5)
                if "exp_avg" in state:
                    mean = state["exp_avg"]
                    state["exp_avg"] = mean.mul_(0.5) if in_place else mean * 0.5

    @rule(
        change=st.sampled_from(
            [{"lr": 0.0}, {"lr": LR / 2}, {"weight_decay": 1e-4}, {"betas": (0.3, 0.9)}, {"own": 1}]
        ),
        index=st.integers(0, 1),
    )
    def change_options(self, change, index):
        for trainee in self.trainees:
            trainee.opt.param_groups[index].update(change)

    @rule()
    def add_group(self):
        for trainee in self.trainees:
            if len(trainee.opt.param_groups) == 2:
                trainee.opt.add_param_group({"params": trainee.params[3:]})

    @rule()
    def save_and_resume(self):
        for trainee in self.trainees:
            trainee.resume()

    @rule()
    def copy(self):
        self.trainees = copy.deepcopy(self.trainees)

    @invariant()
    def all_agree_and_stay_near_the_scripts_weights(self):
        first, *others = (flat(trainee.params) for trainee in self.trainees)
        assert (first - flat(self.trainees[0].homes)).abs().max() < NEAR
        assert all((first - other).abs().max() < 1e-10 for other in others)


def flat(tensors):
    return torch.nn.utils.parameters_to_vector(tensors).detach()


def explore(*makers, examples):
    chosen = settings(
        max_examples=examples,
        stateful_step_count=25,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Script(*makers), settings=chosen)


def test_without_optimism_it_is_torchs_adam_throughout():
    explore(
        lambda groups: torch.optim.Adam(groups, LR),
        lambda groups: vi.OptimisticAdam(groups, LR, optimism=0),
        examples=60,
    )


@every_method
def test_every_method_goes_on_from_the_weights_as_they_are(name):
    options = {"lr": LR, "output": vi.outputs.EMA(0.9), "lookahead": vi.Lookahead(3)}
    explore(lambda groups: build(name, groups, **options), examples=8)
