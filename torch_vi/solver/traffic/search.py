"""Road networks: find new shortest routes, balance the known ones, and repeat."""

from contextlib import suppress

import torch
from torch import Tensor

from torch_vi.constraints.segments import Segments
from torch_vi.games import Game, Split
from torch_vi.games.base import player
from torch_vi.games.problem import Problem, TrafficProblem
from torch_vi.optim import OperatorError
from torch_vi.solver.effort import Effort, Search
from torch_vi.solver.first_order.recipes import Recipe

_PROGRESS = 0.1
"""New routes are sought once the known ones leave this share of the gap."""
_NEAR = 3e-2
"""Below this gap, Newton's steps are tried first."""


def search(problem: TrafficProblem, effort: Effort, recipe: Recipe) -> Search:
    game, iterations = problem.game, 0
    while True:
        effort.spend()
        yield (gap := game.gap())
        game.update_routes()
        if len(game.flows) == len(problem.routes().demands):
            return  # each pair has its shortest route and no other, so the gap is rounding
        choices = _Choices(problem)
        target = _PROGRESS * choices.gap()
        if recipe.is_default and gap < _NEAR and choices.reaches(target * _PROGRESS, effort):
            choices.write_back()
            continue
        effort.note(recipe.name)
        runner = recipe.build(Problem(choices), effort)
        # A cost with a fractional power is infinitely steep at 0. The next round is scaled anew.
        with suppress(OperatorError):
            while runner.opt.iteration < 20 + iterations // 4 and choices.gap() > target:
                for _ in range(10):
                    runner.iterate()
        iterations += runner.opt.iteration
        with runner.showing_last():
            choices.write_back()


class _Choices(Game):
    """The flows of the pairs that have several routes, each in a unit that makes its slope near 1.

    A route is measured against its pair's busiest one. That drops the links which they share, and
    with them most of the work and all of the curvature that no choice can feel.
    """

    def __init__(self, problem: TrafficProblem) -> None:
        routes = problem.routes()
        flows, pairs, everything = problem.game.flows.detach(), routes.pairs, routes.feasible
        self._game, self._costs = problem.game, routes.costs
        self._open = everything.sums(torch.ones_like(flows))[pairs] > 1
        is_busiest = flows == -everything.least(-flows)[pairs]
        indices = torch.arange(len(flows), dtype=flows.dtype, device="cpu")
        busiest = everything.least(indices.masked_fill(~is_busiest, torch.inf))
        reference = busiest.long()[pairs[self._open]]
        self._detours = routes.links[self._open.numpy()] - routes.links[reference.numpy()]
        self._by_link = self._detours.T.tocsr()
        self._start, self._links = flows[self._open], routes.link_flows

        kept, self._owners = pairs[self._open].unique(return_inverse=True)
        self._units = self._curvatures(routes.demands[kept]).rsqrt()
        self._feasible = Segments(self._owners, routes.demands[kept], self._units)
        self.u = (self._start / self._units).requires_grad_()
        super().__init__([player([self.u], constraint=self._feasible)])

    def __call__(self) -> float:
        links = self._links + self._by_link @ (self._flows() - self._start).numpy()
        costs, objective = self._costs.with_integral(links)
        self.u.grad = torch.from_numpy(self._detours @ costs) * self._units
        return objective

    def split(self) -> Split:
        return Split.of_potential(self.u, self)

    def gap(self) -> float:
        """What travellers would save on the cheapest known routes."""
        self()
        assert self.u.grad is not None
        costs = self.u.grad / self._units
        return float(self._flows() @ (costs - self._feasible.least(costs)[self._owners]))

    def reaches(self, target: float, effort: Effort) -> bool:
        """Take Newton's steps for as long as they help. Say whether they got near this gap."""
        from torch_vi.solver.traffic import flow_steps

        gap, owners = self.gap(), self._owners.numpy()
        for _ in range(6):
            effort.spend(2)
            objective, before, flows = self(), self.u.detach().clone(), self._flows().numpy()
            links = self._links + self._by_link @ (flows - self._start.numpy())
            move = flow_steps.newton(self._detours, owners, flows, links, self._costs)
            for length in (1.0, 0.3, 0.1):
                point = before + length * torch.from_numpy(move) / self._units
                self.u.data.copy_(self._feasible.project(point))
                if self() < objective:
                    effort.note("newton")
                    break
            else:
                self.u.data.copy_(before)
                break
            if (gap := self.gap()) <= target:
                break
        return gap <= target / _PROGRESS

    def write_back(self) -> None:
        """Give the flows to the game, after one plain step, which empties dear routes exactly."""
        before = self()
        assert self.u.grad is not None
        kept = self.u.detach().clone()
        self.u.data.copy_(self._feasible.project(kept - 0.1 * self.u.grad))
        if not self() <= before * (1 + 1e-14):
            self.u.data.copy_(self._feasible.project(kept))
        self._game.flows.data[self._open] = self._flows()

    def _flows(self) -> Tensor:
        return self.u.detach() * self._units

    def _curvatures(self, demands: Tensor) -> Tensor:
        """For each route, how fast its extra cost grows when it and its like gain flow."""
        costs, used, owners = self._costs, abs(self._detours), self._owners
        nudge = 1e-2 * float(demands.median())
        slopes = (costs(self._links + nudge) - costs(self._links)) / nudge
        # The detours over a link move together less than fully: a root does best in practice.
        curvatures = torch.from_numpy(used @ (slopes * used.sum(axis=0) ** 0.5))
        # Where costs are flat, the step that moves the whole demand is long enough.
        curvatures += torch.from_numpy(abs(self._detours @ costs(self._links))) / demands[owners]
        # The busiest route has none of its own, and takes up what the others shed.
        curvatures = curvatures.maximum(1e-3 * Segments(owners, demands).sums(curvatures)[owners])
        return curvatures.clamp_min(1e-12 * float(curvatures.mean()) or 1.0)
