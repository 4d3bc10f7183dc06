"""Steps that fit a tensor's shape and the size of its entries."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.optim._core.base import Bundle, GroupOptions
from torch_vi.optim._core.members import Members
from torch_vi.optim._core.state import State, is_projected
from torch_vi.optim.bases.chain import Option, StepRule, Transform, coarse
from torch_vi.optim.bases.directions import Directions, as_matrix
from torch_vi.tensors import foreach

FIRST_SIZE, _SIZE = "first_size", "size"
"""The root mean square of a parameter's entries before its first step, and lately."""

_MOST_GROWTH = 100.0  # without a limit, the multiplier of an infeasible constraint would overflow
_GROWTH_BY_SURVEY = 1.1  # so that loading large weights does not count as travel
_LEAST_RATIO = 1 / 16  # so that a matrix which starts near zero soon grows
_SMALL = 1 / 3  # of the usual size. torch's own initialization gives 0.41


class ShrinkWideLayers(StepRule):
    """A layer with n inputs takes √(usual_fan_in/n) of the step, and at most all of it."""

    options = {
        "usual_fan_in": Option(
            128,
            checks.optional(checks.count),
            "a layer with more inputs than this takes a shorter step.",
        )
    }
    is_by_tensor = True

    def __init__(self, fan_in: Callable[[torch.Size], int]) -> None:
        self._fan_in = fan_in

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        return 1 / max(1.0, width(options, self._fan_in(shape)))


class FollowScale(StepRule):
    """Longer steps for a tensor that starts unusually large, or that travels beyond a size of 1.

    - It takes the root of the ratio between its first size and the usual one. That suits weights
      of variance 1, embeddings and large gains. A matrix counts as at most 1, because it is stored
      larger only to make it slow, as StyleGAN's mapping network is.
    - A matrix that is unusually small, but not zero, takes the root of that ratio too, until it
      has grown. So does one that the script clamps to a small size.
    - Beyond 1 and its first size, the step grows in proportion, so logits and gates can go far.
    """

    numbers = {FIRST_SIZE: 0.0, _SIZE: 0.0, "scale": 1.0}
    is_by_tensor = True

    def measure(self, bundle: Bundle) -> list[Tensor]:
        return bundle.norms(bundle.points)

    def learn(self, bundle: Bundle, numbers: list[float]) -> None:
        for state, shape, norm in zip(bundle.states, bundle.shapes, numbers, strict=True):
            size = norm / math.sqrt(max(1, shape.numel()))
            if math.isfinite(size):
                if bundle.count == 1:
                    state[FIRST_SIZE] = state[_SIZE] = size
                state[_SIZE] = min(size, _GROWTH_BY_SURVEY * max(1.0, state[_SIZE]))
                state["scale"] = coarse(_scale(state, shape))

    def factor(self, options: GroupOptions, state: State, shape: torch.Size) -> float:
        return float(state["scale"])


class GrowWithSize(Transform):
    """Multiplies by each tensor's root mean square in units, so that large ones are reached."""

    options = {
        "multiplier_unit": Option(
            1.0,
            checks.optional(checks.positive),
            "the size of multipliers beyond which their step grows with them.",
        )
    }

    def apply_(self, directions: Directions, bundle: Bundle) -> None:
        if _grows(bundle.group):
            growth = _growth(bundle.group, bundle.positions)
            torch._foreach_mul_(directions, foreach.operands(growth, directions))

    def report(self, group: Members) -> dict[str, float]:
        if not (group.states and _grows(group)):
            return {}
        return {"step_growth": float(_growth(group, [*group.states]).max())}


def width(options: GroupOptions, inputs: int) -> float:
    """How much smaller than at the usual fan-in a layer's weights tend to be."""
    usual = options["usual_fan_in"]
    return math.sqrt(inputs / usual) if usual else 1.0


def fan_in(shape: torch.Size) -> int:
    return as_matrix(shape)[1]


def row_size(shape: torch.Size) -> int:
    """The first edition's fan-in, which also counts a modulated convolution's outputs."""
    return math.prod(shape[1:])


def usual_size(shape: torch.Size) -> float:
    """That of He's initialization, which is the largest of the usual ones."""
    return math.sqrt(2 / max(1, fan_in(shape)))


def _scale(state: State, shape: torch.Size) -> float:
    first, size = state[FIRST_SIZE], state[_SIZE]
    is_matrix, usual = fan_in(shape) > 1, usual_size(shape)
    ratio = max(1.0, (min(first, 1.0) if is_matrix else first) / usual)
    if is_matrix and first:
        reached = size if is_projected(state) else max(first, size)
        ratio *= min(1.0, max(reached / (_SMALL * usual), _LEAST_RATIO))
    return math.sqrt(ratio) * min(max(1.0, size / max(1.0, first)), _MOST_GROWTH)


def _grows(group: Members) -> bool:
    """A penalty's prox would have to know the factor, which is different after the move."""
    return bool(group.options["multiplier_unit"]) and group.prox.penalty is None


def _growth(group: Members, positions: list[int]) -> Tensor:
    unit = group.options["multiplier_unit"]
    wholes = [group.whole(position, group.tensors[position]) for position in positions]
    sizes = torch._foreach_norm(wholes)
    torch._foreach_div_(sizes, [unit * math.sqrt(max(1, whole.numel())) for whole in wholes])
    return torch.stack(sizes).clamp_(1.0, _MOST_GROWTH)
