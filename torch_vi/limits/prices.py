"""How a multiplier follows its violation. Nothing here depends on a unit.

With u as the violation over its root mean square, and s as the multiplier's scale,

    integral ← P(integral + γ·s·u)        price = P(integral + ρ·s·u)

Between its bounds, the price so changes by s·(γ·uₖ + ρ·(uₖ − uₖ₋₁)), which is operator
extrapolation. The integral is kept apart, so that noise puts no price on a limit with room.
"""

from torch import Tensor

from torch_vi.limits.ceilings import LossLevel, capped
from torch_vi.limits.state import OLDEST, State, mixed_rms, rate

STEP = 0.02
SLOWING = 300
"""After about this many steps, γ begins to fall as their root."""
DAMPING = 0.3
SMOOTHING = 0.1
"""The damping acts on the violation's mean over up to 10 steps, as far as it is noise."""
EXAMPLE_STEP = 0.5
"""ρ of an example's multiplier, and the most that its γ can be, which makes up for an epoch."""


def advanced(before: State, violation: Tensor, bound: Tensor, loss: LossLevel) -> State:
    steps = before.steps + 1
    share = rate(steps)
    running = before.violation.lerp(violation, share)
    jitter = mixed_rms(before.jitter, violation - before.latest, share)
    signal = (1 - before.jitter / before.spread).nan_to_num(0.0)
    state = before._replace(
        steps=steps,
        began_met=before.began_met.where(
            steps > 1, (violation * (1 - before.is_signed) < 0).to(steps)
        ),
        latest=violation,
        jitter=jitter,
        smoothed=before.smoothed.lerp(violation, signal.clamp(min=SMOOTHING)),
        violation=running,
        lasting=before.lasting.lerp(violation, 3 / (steps + 2)),
        bound=before.bound.lerp(bound, share),
        spread=mixed_rms(before.spread, violation, share),
        deviation=mixed_rms(before.deviation, violation - running, share),
    )
    state = capped(state, loss)
    # A rare violation that was divided by a spread which it has just raised would count too little.
    gain = _gain(state.scale, before.spread.maximum(state.spread / 3))
    integral = state.projected(state.integral + _step(steps) * gain * violation)
    price = state.projected(integral + DAMPING * gain * state.smoothed)
    mean_price = state.mean_price.lerp(price, share)
    return state._replace(integral=integral, price=price, mean_price=mean_price)


def of_examples(
    shared: State, multipliers: Tensor, violation: Tensor, step: Tensor | float = EXAMPLE_STEP
) -> Tensor:
    """A step of the method of multipliers. Taken with the present violation, it is the price."""
    return shared.projected(multipliers + step * _gain(shared.scale, shared.spread) * violation)


def advanced_examples(
    before: State, multipliers: Tensor, violation: Tensor, count: int, loss: LossLevel
) -> tuple[State, Tensor]:
    """The state that all `count` examples share, and the new multipliers of a batch of them.

    Its sizes are those of the examples that matter, and its violation is the sum over all.
    """
    excess = before.excess(violation).relu()
    matters = (multipliers != 0) | (excess > 0)
    relevant, steps, total = matters.sum().clamp(min=1), before.steps + 1, count * excess.mean()
    share = rate(steps)
    of_relevant = share.where(before.spread > 0, 1) * matters.any()
    state = before._replace(
        steps=steps,
        spread=mixed_rms(
            before.spread, (violation * matters).norm() / relevant.sqrt(), of_relevant
        ),
        violation=before.violation.lerp(total, share),
        lasting=before.lasting.lerp(total, 3 / (steps + 2)),
    )
    state = capped(state, loss)
    step = (_step(steps) * count / len(violation)).clamp(max=EXAMPLE_STEP)
    multipliers = of_examples(state, multipliers, violation, step)
    integral = state.integral.lerp(multipliers.abs().sum() / relevant, of_relevant)
    price = state.price.lerp(multipliers.abs().max(), of_relevant)
    return state._replace(integral=integral, price=price), multipliers


def _step(steps: Tensor) -> Tensor:
    return STEP * (1 + steps.clamp(max=OLDEST) / SLOWING).rsqrt()


def _gain(scale: Tensor, spread: Tensor) -> Tensor:
    return (scale / spread).nan_to_num(nan=0.0, posinf=0.0)
