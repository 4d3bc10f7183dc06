"""SOAP with the rules that let `AutoMinMax` go without tuning. Its docstring states them."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_vi._utils import checks
from torch_vi.optim._core.bases.plain import Batch, Options, check_betas
from torch_vi.optim._core.bases.soap import Soap
from torch_vi.optim._core.bases.stack import Stack
from torch_vi.optim._core.state import LR_SPENT, ROTATED, State
from torch_vi.tensors.adam import denominators

if TYPE_CHECKING:
    from torch_vi.optim._core.group import Group

_MOST_GROWTH = 100.0  # without a limit, the multiplier of an infeasible constraint would overflow


def _role(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return checks.choice(name, value, ("critic", "multipliers"))
    return checks.flag(name, value)


class Auto(Soap):
    """The direction is the whole step of `AutoMinMax`, divided by `lr`."""

    options = {
        **Soap.options,
        "betas": (None, checks.optional(check_betas)),
        "warmup_steps": (20, partial(checks.count, minimum=0)),
        "lr_budget": (6e-3, checks.optional(checks.positive)),
        "usual_fan_in": (128, checks.optional(checks.count)),
        "adversary": (False, _role),
        "critic_lr_factor": (0.35, checks.positive),
        "critic_decay": (0.7, checks.non_negative),
        "multiplier_damping": (1.0, checks.non_negative),
        "multiplier_unit": (1.0, checks.optional(checks.positive)),
    }
    reads_points = True

    def complete(self, options: Options) -> None:
        if options["betas"] is None:
            options["betas"] = (0.0 if options["adversary"] else 0.5, 0.97)

    def slots(self, options: Options) -> tuple[str, ...]:
        return ROTATED if _is_multipliers(options) else ROTATED[:2]

    def fit(self, state: State, parameter: Tensor, options: Options) -> None:
        super().fit(state, parameter, options)
        if not state["step"] or LR_SPENT not in state:
            state[LR_SPENT] = 0.0

    def metrics(self, group: "Group", positions: list[int]) -> list[Tensor]:
        rates = [_rate(group.options, group.states[i], group.parameters[i]) for i in positions]
        torch._foreach_div_(metrics := super().metrics(group, positions), rates)
        return metrics

    def report(self, group: "Group") -> dict[str, float]:
        """Also the step size before the factors for each tensor, and the multipliers' growth."""
        found = super().report(group)
        if states := group.states:
            oldest = max(states.values(), key=lambda state: state["step"])
            found["step_size"] = group.read_lr() * _schedule(group.options, oldest)
            if _grows(group):
                found["step_growth"] = float(_growth(group, [*states]).max())
        return found

    def _directions(self, batch: Batch) -> tuple[list[Tensor], dict[Stack, float]]:
        directions, rates = super()._directions(batch)
        group, options = batch.group, batch.group.options
        square = group.read_lr() ** 2
        for position in batch.positions:
            group.states[position][LR_SPENT] += square
        decays = _is_critic(options) and not group.has_prox
        for stack in rates:
            rates[stack] = _rate(options, group.states[stack.positions[0]], stack.parameter)
            if decays and stack.parameter.ndim > 1:
                # A layer with few inputs has larger weights, so the decay spares it.
                share = min(1.0, _width(options, stack.parameter))
                decay = group.sign * options["critic_decay"] * share
                torch._foreach_add_(stack.own(directions), stack.own(batch.points), alpha=decay)
        if _grows(group):
            torch._foreach_mul_(directions, _growth(group, batch.positions).unbind())
        return directions, rates

    def _normalize_(self, batch: Batch, rotated: list[Tensor]) -> None:
        """For multipliers, add the change of F, normalized as Adam would. It damps circling."""
        options, seen = batch.group.options, batch.count - 1
        if not (seen and _is_multipliers(options)):
            super()._normalize_(batch, rotated)
            return
        (means, _, squares), (beta1, beta2) = batch.slots, map(float, options["betas"])
        changes = torch._foreach_add(rotated, means, alpha=-batch.group.sign / (1 - beta1**seen))
        super()._normalize_(batch, rotated)
        torch._foreach_mul_(squares, beta2)
        torch._foreach_addcmul_(squares, changes, changes, 1 - beta2)
        torch._foreach_div_(changes, denominators(squares, seen, options))
        # Within ±1 it cannot outweigh a steady F, so a multiplier rests on its bound.
        torch._foreach_clamp_min_(changes, -1.0)
        torch._foreach_clamp_max_(changes, 1.0)
        torch._foreach_add_(rotated, changes, alpha=options["multiplier_damping"])


def _is_critic(options: Options) -> bool:
    """Unless the role is named, an adversary is a critic if it has the shapes of a network."""
    if options["adversary"] is not True:
        return bool(options["adversary"] == "critic")
    parameters = options["params"]
    return len(parameters) > 1 and any(is_lazy(p) or _fan_in(p) > 1 for p in parameters)


def _is_multipliers(options: Options) -> bool:
    return bool(options["adversary"]) and not _is_critic(options)


def _fan_in(parameter: Tensor) -> int:
    return math.prod(parameter.shape[1:])


def _schedule(options: Options, state: State) -> float:
    rise = min(1.0, state["step"] / max(1, options["warmup_steps"]))
    earlier = max(0.0, state[LR_SPENT] - float(options["lr"]) ** 2)  # so a step is linear in its lr
    fall = 1 / math.sqrt(1 + earlier / (options["lr_budget"] or math.inf))
    role: float = options["critic_lr_factor"] if _is_critic(options) else 1.0
    return 2 * rise * fall * role  # Lookahead takes back half


def _rate(options: Options, state: State, parameter: Tensor) -> float:
    return _schedule(options, state) / max(1.0, _width(options, parameter))


def _width(options: Options, parameter: Tensor) -> float:
    """How much smaller than at the usual fan-in a layer's weights tend to be."""
    usual = options["usual_fan_in"]
    return math.sqrt(_fan_in(parameter) / usual) if usual else 1.0


def _grows(group: "Group") -> bool:
    """A penalty's prox would have to know the factor, which is different after the move."""
    has_unit = _is_multipliers(group.options) and group.options["multiplier_unit"]
    return bool(has_unit) and group.prox.penalty is None


def _growth(group: "Group", positions: list[int]) -> Tensor:
    """Each tensor's root mean square in units, so that large multipliers are soon reached."""
    unit = group.options["multiplier_unit"]
    wholes = [group.whole(position, group.tensors[position]) for position in positions]
    sizes = torch._foreach_norm(wholes)
    torch._foreach_div_(sizes, [unit * math.sqrt(max(1, whole.numel())) for whole in wholes])
    return torch.stack(sizes).clamp_(1.0, _MOST_GROWTH)
