"""How the step changes in the course of a run."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.state import PROJECTED_UNTIL, State, is_projected
from torch_vi.optim.bases.chain import Option, Part, StepRule

LR_SPENT = "lr_spent"
"""The sum of the squares of `lr` over a parameter's steps so far."""
WAITED = "waited"
"""The number of steps before a parameter's first gradient that was not zero."""
IS_IDLE = "is_idle"
"""Whether its gradient was zero at the last survey."""
_PROJECTED_FOR = 200  # steps. A bound that is seldom reached does not show at every look


class Twice(StepRule):
    """Makes up for the half that Lookahead takes back, also where there is none."""

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        return 2.0


class MakeUpForLookahead(StepRule):
    """Steps as much further as Lookahead takes back, so that `lr` is the step that remains."""

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        lookahead = options["lookahead"]
        return 1 / lookahead.weight if lookahead and not is_projected(state) else 1.0


class WarmUp(StepRule):
    def __init__(self, steps: int) -> None:
        text = "the number of steps in which the step size rises from zero."
        self.options = {"warmup_steps": Option(steps, partial(checks.count, minimum=0), text)}

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        steps: int = state["step"] - state.get(WAITED, 0)
        return min(1.0, max(1, steps) / max(1, options["warmup_steps"]))


class LrBudget(StepRule):
    """A small `lr` stays nearly constant, and all large ones soon give the same falling steps."""

    options = {
        "lr_budget": Option(
            6e-3,
            checks.optional(checks.positive),
            "the step is divided by √(1 + Σ lr²/lr_budget). None keeps it constant.",
        )
    }
    numbers = {LR_SPENT: 0.0}

    def count(self, states: list[State], options: GroupOptions) -> None:
        square = float(options["lr"]) ** 2
        for state in states:
            state[LR_SPENT] += square

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        earlier = max(0.0, state[LR_SPENT] - float(options["lr"]) ** 2)  # so it is linear in lr
        return 1 / math.sqrt(1 + earlier / (options["lr_budget"] or math.inf))


class WaitForGradients(Part):
    """Holds the schedule at its start while a loss is multiplied by 0, as a late critic's is."""

    numbers = {WAITED: 0, IS_IDLE: False, "has_begun": False}

    def measure(self, bundle: Bundle) -> list[Tensor]:
        return bundle.norms(bundle.field)

    def learn(self, bundle: Bundle, numbers: list[float]) -> None:
        for state, norm in zip(bundle.states, numbers, strict=True):
            state[IS_IDLE] = norm == 0
            state["has_begun"] |= norm != 0
            if not state["has_begun"]:
                state[WAITED], state[LR_SPENT] = bundle.count - 1, 0.0


class HeedProjections(Part):
    """Marks a parameter that the script clamps or masks, for the parts that allow for it."""

    numbers = {PROJECTED_UNTIL: 0}
    minds_projections = True

    def note_projection(self, state: State) -> None:
        state[PROJECTED_UNTIL] = state["step"] + _PROJECTED_FOR
