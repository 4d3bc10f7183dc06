"""One run of one problem, under `vi.Limits` or under Cooper."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_vi as vi
from limited.problems import Evaluation, Problem
from torch_vi.limits import Limit

Step = Callable[[Tensor], object]


class Outcome(NamedTuple):
    """A violation is that of the worst entry, as a share of its bound."""

    objective: float
    violation: float
    test_violation: float


def train(build: Callable[[], Problem], entrant: str, seed: int, **options: float) -> Outcome:
    """All entrants see the same batches, and are scored at the same `PowerAverage` of weights."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    problem = build()
    step = {"limits": with_limits, "cooper": with_cooper}[entrant](problem, **options)
    weights = [weight.detach() for weight in problem.weights]
    averages = [weight.clone() for weight in weights]
    batches: list[Tensor] = []
    for number in range(1, problem.steps + 1):
        batches = batches or [*torch.randperm(problem.train).split(problem.batch)]
        step(batches.pop())
        torch._foreach_lerp_(averages, weights, 1 - (1 - 1 / number) ** 7.94)
    torch._foreach_copy_(weights, averages)
    torch.manual_seed(0)
    with torch.no_grad():
        loss, named = problem.evaluate(torch.arange(problem.train))
        unseen = problem.test and problem.evaluate(problem.train + torch.arange(problem.test))
    return Outcome(loss.item(), _worst(named), _worst(unseen[1]) if unseen else math.nan)


def with_limits(problem: Problem, unit: float = 1.0, adam: float | None = None) -> Step:
    """The model has `AutoMinMax`, or else Adam with this step size."""
    limits = vi.Limits(problem.weights)
    opt = torch.optim.Adam(problem.weights, adam) if adam else vi.AutoMinMax(problem.weights)

    def step(rows: Tensor) -> None:
        loss, named = problem.evaluate(rows)
        opt.zero_grad()
        limits(loss, **{name: _in_unit(limit, unit) for name, limit in named.items()}).backward()
        opt.step()
        limits.step()

    return step


def with_cooper(problem: Problem, adam: float, ascent: float, damping: float) -> Step:
    """The multipliers take plain ascent steps, or nuPI's with κₚ = damping·ascent."""
    import cooper

    class Stated(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, evaluation: Evaluation) -> Any:
            loss, named = evaluation
            states = {getattr(self, name): _state(limit) for name, limit in named.items()}
            return cooper.CMPState(loss=loss, observed_constraints=states)

    def _state(limit: Limit) -> Any:
        smooth, true = _violations(limit)
        rows = {"constraint_features": limit.index, "strict_constraint_features": limit.index}
        return cooper.ConstraintState(violation=smooth, strict_violation=true, **rows)

    stated, kinds = Stated(), cooper.multipliers
    with torch.random.fork_rng(devices=[]):
        _, named = problem.evaluate(torch.arange(problem.batch))
    for name, limit in named.items():
        kind = kinds.IndexedMultiplier if limit.size else kinds.DenseMultiplier
        sense = cooper.ConstraintType["EQUALITY" if limit.kind == "equal_to" else "INEQUALITY"]
        multiplier = kind(num_constraints=math.prod(limit.shape))
        setattr(stated, name, cooper.Constraint(constraint_type=sense, multiplier=multiplier))
    duals = stated.dual_parameters()
    opt = cooper.optim.AlternatingDualPrimalOptimizer(
        cmp=stated,
        primal_optimizers=torch.optim.Adam(problem.weights, adam),
        dual_optimizers=cooper.optim.nuPI(duals, ascent, Kp=damping, maximize=True)
        if damping
        else torch.optim.SGD(duals, ascent, maximize=True),
    )
    return lambda rows: opt.roll({"evaluation": problem.evaluate(rows)})


def _in_unit(limit: Limit, unit: float) -> Limit:
    measured = None if limit.measured is None else unit * limit.measured
    return replace(limit, value=unit * limit.value, bound=unit * limit.bound, measured=measured)


def _violations(limit: Limit) -> tuple[Tensor, Tensor]:
    """Of the value, and of the true quantity."""
    sign = -1 if limit.kind == "at_least" else 1
    true = limit.value.detach() if limit.measured is None else limit.measured
    return sign * (limit.value - limit.bound).flatten(), sign * (true - limit.bound).flatten()


def _worst(named: dict[str, Limit]) -> float:
    shares = []
    for limit in named.values():
        share = _violations(limit)[1] / torch.as_tensor(limit.bound).abs().flatten()
        shares.append(share.abs() if limit.kind == "equal_to" else share)
    return torch.cat(shares).max().item()
