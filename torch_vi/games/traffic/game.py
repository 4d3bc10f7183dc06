"""User equilibrium on a road network."""

import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torch_vi._utils import checks
from torch_vi.constraints.segments import Segments
from torch_vi.games.base import Game, Split, player
from torch_vi.games.traffic import tntp
from torch_vi.games.traffic.tntp import Link, Trip

if TYPE_CHECKING:
    from torch_vi.games.traffic.plans import Plan
    from torch_vi.games.traffic.roads import Array

_CHEAPER = 1 - 1e-13  # a route that is known already may seem cheaper by rounding


class Traffic(Game):
    """Wardrop's equilibrium: no traveller could save by taking another route.

    The variable is the flow on each known route, and F is the routes' costs. `vi.solve` finds the
    routes that are needed as it goes. The game works in float64 on the CPU, and needs SciPy. A call
    returns the total cost.

    Args:
        links: rows of (from, to, capacity, free_flow_time, b, power). At the flow v, a link costs
            free_flow_time·(1 + b·(v/capacity)^power). An infinite free_flow_time closes the link.
        trips: rows of (origin, destination, number of trips).
        first_thru_node: a route may begin or end at a node with a lower number, but not pass it.

    Attributes:
        flows: on each known route. At first there is one for each pair, the shortest when empty.

    >>> import torch_vi as vi
    >>> roads = Traffic([(1, 2, 10, 1, 1, 1), (1, 2, 10, 2, 0, 1)], trips=[(1, 2, 25)])
    >>> vi.solve(roads).status, roads.link_flows().round().tolist()
    ('converged', [10.0, 15.0])
    """

    _is_pure = True

    def __init__(
        self, links: Iterable[Any], trips: Iterable[Any], *, first_thru_node: int = 1
    ) -> None:
        checks.optional_module("scipy", extra="solve")
        first_thru_node = checks.count("first_thru_node", first_thru_node, minimum=0)
        self._build(tntp.links_from(links), tntp.trips_from(trips), first_thru_node, 0.0, 0.0)

    @classmethod
    def from_tntp(
        cls,
        net: str | os.PathLike[str],
        trips: str | os.PathLike[str],
        *,
        toll_factor: float = 0.0,
        distance_factor: float = 0.0,
    ) -> Self:
        """Read a pair of TNTP files. Each link's cost adds its toll and length by these factors."""
        checks.optional_module("scipy", extra="solve")
        factors = (
            checks.finite("toll_factor", toll_factor),
            checks.finite("distance_factor", distance_factor),
        )
        links, first_thru_node = tntp.read_network(net, *factors)
        game = cls.__new__(cls)
        game._build(links, tntp.read_trips(trips), first_thru_node, *factors)
        return game

    def _build(
        self, links: list[Link], trips: list[Trip], first_thru_node: int, *factors: float
    ) -> None:
        from torch_vi.games.traffic import roads

        self._ends = [(link.tail, link.head) for link in links]
        self._costs = roads.Costs(links, *factors)
        self._router = roads.Router(links, trips, first_thru_node)
        self._demands = torch.from_numpy(self._router.demands)
        routes = self._router.first_routes(self._costs(self._demands.new_zeros(len(links)).numpy()))
        self._restore((routes, torch.arange(len(self._demands), device="cpu"), self._demands))
        self._costs.check_range(self._link_flows(), links)

    def __call__(self) -> Tensor:
        self.flows.grad = self._route_costs(self._costs(self._link_flows()))
        return self.flows.detach() @ self.flows.grad

    def link_flows(self) -> Tensor:
        """The flow on each link, in the order in which the links were given."""
        return torch.from_numpy(self._link_flows())

    def link_costs(self) -> Tensor:
        costs = self._costs(self._link_flows())
        costs[self._costs.is_closed] = math.inf
        return torch.from_numpy(costs)

    def beckmann(self) -> float:
        """The sum of the costs' integrals, which the equilibrium minimizes."""
        return self._costs.with_integral(self._link_flows())[1]

    def gap(self) -> float:
        """The relative gap: 1 − (total cost if all took shortest routes)/(total cost).

        It considers all routes of the network. It is infinite if the flows miss the demands.
        """
        if not self._feasible.holds(self.flows.detach()):
            return math.inf
        flows = self._link_flows()
        costs = self._costs(flows)
        least, _, _ = self._router.shortest(costs, 0 * self._router.demands)
        total = float(flows @ costs)
        return abs(1 - float(self._router.demands @ least) / total) if total else 0.0

    def split(self) -> Split:
        """G is Beckmann's objective, and H is zero."""

        def smooth() -> float:
            self()
            return self.beckmann()

        return Split.of_potential(self.flows, smooth)

    def update_routes(self) -> None:
        """Add each pair's shortest route if it is new, and forget routes that are unused and dear.

        `flows` becomes a new tensor, so build the optimizer anew afterwards.
        """
        from torch_vi.games.traffic import roads

        costs, flows = self._costs(self._link_flows()), self.flows.detach()
        route_costs = self._route_costs(costs)
        best = self._feasible.least(route_costs)
        _, pairs, routes = self._router.shortest(costs, best.numpy() * _CHEAPER)
        keep = (flows != 0) | (route_costs <= best[self._pairs] * (1 + 1e-3))
        self._restore(
            (
                roads.stacked(self._routes[keep.numpy()], routes),
                torch.cat([self._pairs[keep], torch.from_numpy(pairs)]),
                torch.cat([flows[keep], flows.new_zeros(len(pairs))]),
            )
        )

    def _routes_to_share(self) -> "Plan":
        from torch_vi.games.traffic import plans

        return plans.Plan(
            self._ends,
            self._router.pairs,
            self._routes,
            self._pairs.numpy(),
            self.flows.detach().numpy().copy(),
        )

    def _take_routes(self, plan: "Plan") -> None:
        """Split each demand as the plan does. A pair for which it has no route keeps its own."""
        from torch_vi.games.traffic import plans

        own = self._routes_to_share()
        routes, pairs, flows = plans.merged(
            plan, own, ~self._costs.is_closed, self._router.first_thru_node
        )
        self._restore((routes, torch.from_numpy(pairs), torch.from_numpy(flows)))

    def _link_flows(self) -> "Array":
        flows: Array = self.flows.detach().numpy() @ self._routes
        return flows

    def _route_costs(self, costs: "Array") -> Tensor:
        return torch.from_numpy(self._routes @ costs)

    def _save(self) -> Any:
        return self._routes, self._pairs, self.flows.detach().clone()

    def _restore(self, saved: Any) -> None:
        self._routes, self._pairs, flows = saved
        self._feasible = Segments(self._pairs, self._demands)
        self.flows: Tensor = flows.clone().requires_grad_()
        Game.__init__(self, [player([self.flows], constraint=self._feasible)])
