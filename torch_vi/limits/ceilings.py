"""How high a multiplier may go, and when its limit counts as one that cannot be met.

A model that is far from a limit needs time, and an ever higher price would only make it overshoot.
So the price times the violation stays within the range that the loss has had, and that ceiling is
raised only when progress stalls. A limit is hopeless if its violation stays as it is for three
reviews, while its price grows fourfold, to more than the loss could ever pay. It then gets so low a
price that the model minimizes about

    log(loss) + 0.1 · log(violation)

So a near miss stays near, and a limit that is far out of reach costs little. A limit that held
at the start is not out of reach. The noise of the model's steps keeps it broken, until those become
shorter. So it only goes back to the price at which progress ended.
"""

import math
from typing import NamedTuple

import torch

from torch_vi.limits.state import OLDEST, State

LEAST_GAP = 50
"""The steps between two reviews. Later, a quarter of all steps so far lie between them."""

_RAISE = 4.0
_STEADY = 0.15  # of all that has been gained, since the last review. A constant pace gives a fifth
_HARDLY, _RISE, _BURST = 0.9, 1.5, 1000.0  # times the marked violation
_MOST_STALLS, _GROWTH, _DEAR = 3, 4.0, 2.0
_ELASTICITY = 0.05  # a price that grows much further has to bring more than a tenth
_WORTH = 0.1


class LossLevel(NamedTuple):
    """The running mean of the loss, and the lowest and highest that this has been."""

    steps: float = 0.0
    mean: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0

    @property
    def span(self) -> float:
        return self.highest - self.lowest

    def after(self, loss: float) -> "LossLevel":
        if not math.isfinite(loss):
            return self
        if not self.steps:
            return LossLevel(1, loss, loss, loss)
        mean = self.mean + (loss - self.mean) * 10 / (min(self.steps, OLDEST) + 10)
        return LossLevel(self.steps + 1, mean, min(self.lowest, mean), max(self.highest, mean))


def capped(state: State, loss: LossLevel) -> State:
    inverse = state.excess(state.violation).relu().reciprocal()  # no violation, no ceiling
    usual = _RAISE**state.raises * state.natural.fmax(loss.span * inverse)
    hopeless = (_WORTH * min(loss.span, abs(loss.mean)) * inverse).fmin(state.marked_price)
    hopeless = state.marked_price.where(state.began_met > 0, hopeless)
    return state._replace(ceiling=torch.where(state.is_hopeless > 0, hopeless, usual).nan_to_num())


def reviewed(state: State, loss: LossLevel) -> State:
    """The marks are the violation, price and bound of the last review that found a change."""
    excess = state.excess(state.lasting)
    price, mark = state.price.abs().maximum(state.integral.abs()), state.marked_excess
    is_broken = (excess > state.tolerance(state.bound)) & (state.natural > 0)
    worst = state.worst_excess.maximum(excess).where(is_broken, 0)
    is_falling = state.last_excess - excess > _STEADY * (worst - excess) + state.noise
    is_held_back = (mark > 0) & ~is_falling & (price > state.ceiling / 2)

    # A violation that rises shows a price that is still too low. A burst shows one far too high.
    is_burst, was_hopeless = excess > _BURST * mark, state.is_hopeless > 0
    is_rising = excess - state.noise > _RISE * mark
    is_moving = (is_falling | is_rising) & ~is_burst & ~was_hopeless
    growth = (price / (_GROWTH * state.marked_price)).clamp(min=1)
    expected = _HARDLY * mark * growth**-_ELASTICITY
    has_stayed = (mark > 0) & (excess + state.noise > expected) & ~is_moving
    has_stayed &= (state.bound - state.marked_bound).abs() <= (1 - _HARDLY) * mark + state.noise
    is_stuck = has_stayed & (is_broken | (state.worst_excess > 0))  # an oscillation may dip once
    stalls = (state.stalls + 1).where(is_stuck, 0)
    is_dear = (growth > 1) & (price * excess > _DEAR * loss.span)
    is_hopeless = is_stuck & (was_hopeless | (is_broken & is_dear & (stalls >= _MOST_STALLS)))
    return state._replace(
        raises=(state.raises + is_held_back).where(~is_hopeless, 0),
        stalls=stalls,
        is_hopeless=is_hopeless.to(price),
        worst_excess=worst,
        last_excess=excess,
        marked_excess=mark.where(is_stuck, excess.where(is_broken, 0)),
        marked_price=state.marked_price.where(is_stuck, price.maximum(state.natural)),
        marked_bound=state.marked_bound.where(is_stuck, state.bound),
    )


def relaxed(state: State) -> State:
    """For when another limit has been given up, against which this one's price may have grown."""
    integral = state.integral.clamp(-state.natural, state.natural)
    return state._replace(integral=integral, price=integral, stalls=torch.zeros_like(integral))
