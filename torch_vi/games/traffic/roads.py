"""A road network: its links' costs, and the shortest routes between its zones.

This module needs NumPy and SciPy, so it is imported only when a network is built.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from torch_vi.games.traffic.tntp import Link, Trip

Array: TypeAlias = NDArray[Any]

_MOST_DISTANCES = 2**23  # that are held at a time: origins times nodes


class Costs:
    """cost(v) = constant + factor·(v/capacity)^power, for each link's flow v.

    Attributes:
        is_closed: for each link. No route takes a closed link, and its cost here is finite, so that
            sums over all links stay finite.
    """

    @np.errstate(all="ignore")  # `check_range` names the link
    def __init__(self, links: Sequence[Link], toll_factor: float, distance_factor: float) -> None:
        for link in links:
            _check_link(link, toll_factor * link.toll + distance_factor * link.length)
        capacity, length, time, b, power, toll = np.array([link[2:8] for link in links]).T
        self.is_closed = np.isinf(time)
        time[self.is_closed] = 0
        is_fixed = (power == 0) | (time * b == 0)
        self._factor = np.where(is_fixed, 0.0, time * b)
        self._capacity, self._power = np.where(is_fixed, 1.0, [capacity, power])
        self._constant = (
            time + (time * b - self._factor) + toll_factor * toll + distance_factor * length
        )

    def __call__(self, flows: Array) -> Array:
        return self.with_integral(flows)[0]

    def check_range(self, flows: Array, links: Sequence[Link]) -> None:
        with np.errstate(all="ignore"):
            totals = np.cumsum(flows * self(flows))
        if len(beyond := np.flatnonzero(~np.isfinite(totals))):
            raise ValueError(
                f"{links[beyond[0]].place}: with {flows[beyond[0]]:g} trips on this link, the cost "
                "is too large for a float. Check the link's numbers, and the trips"
            )

    def slopes(self, flows: Array) -> Array:
        """The derivatives, at a small flow at least, since a root is infinitely steep at 0."""
        loads = np.maximum(flows / self._capacity, 1e-6)
        slopes: Array = self._factor * self._power * loads ** (self._power - 1) / self._capacity
        return slopes

    def with_integral(self, flows: Array) -> tuple[Array, float]:
        """The costs, and the sum of their integrals from 0, which is Beckmann's objective."""
        delay = self._factor * (np.maximum(flows, 0) / self._capacity) ** self._power
        return self._constant + delay, float(flows @ (self._constant + delay / (self._power + 1)))


class Router:
    """Finds shortest routes for the origin-destination pairs that have trips.

    Attributes:
        demands: each pair's trips.
    """

    def __init__(self, links: Sequence[Link], trips: Sequence[Trip], first_thru_node: int) -> None:
        totals: dict[tuple[int, int], Trip] = {}
        for trip in trips:
            if trip.demand < 0:
                raise ValueError(f"{trip.place}: trips cannot be negative, but are {trip.demand}")
            if trip.demand and trip.origin != trip.destination:
                earlier = totals[trip[:2]].demand if trip[:2] in totals else 0.0
                totals[trip[:2]] = trip._replace(demand=earlier + trip.demand)
        self._trips = [totals[pair] for pair in sorted(totals)]
        self.pairs, self.first_thru_node = sorted(totals), first_thru_node
        self.demands = np.array([trip.demand for trip in self._trips], dtype=float)

        # A zone that allows no through traffic is two nodes: one to leave, and one to arrive at.
        rows = np.array([row[:2] for row in (*links, *self._trips)], dtype=np.int64)
        rows = 2 * rows + np.array([0, 1]) * (rows < first_thru_node)
        nodes, rows = np.unique(rows, return_inverse=True)
        starts, ends = rows.reshape(-1, 2).T
        self._size, self._link_count = len(nodes), len(links)
        self._open = np.flatnonzero(np.isfinite([link.free_flow_time for link in links]))
        self._edge_of_link = starts[self._open] * self._size + ends[self._open]
        self._edges = np.unique(self._edge_of_link)
        self._origins, self._destinations = starts[len(links) :], ends[len(links) :]

    def shortest(self, costs: Array, to_beat: Array) -> tuple[Array, Array, sparse.csr_array]:
        """Each pair's least cost, the pairs where that is below `to_beat`, and their routes.

        A route is a row with 1 for each of its links.
        """
        # Of parallel links, the cheapest comes first.
        order = np.lexsort((costs[self._open], self._edge_of_link))
        cheapest = self._open[order[np.searchsorted(self._edge_of_link[order], self._edges)]]
        tails, heads = np.divmod(self._edges, self._size)
        indices = heads.astype(np.int32), np.searchsorted(tails, np.arange(self._size + 1))
        graph = sparse.csr_matrix((costs[cheapest], *indices), shape=(self._size,) * 2)

        least = np.zeros(len(self.demands))
        steps = [np.zeros((2, 0), dtype=np.int64)]
        origins, batch = np.unique(self._origins), max(1, _MOST_DISTANCES // self._size)
        for first in range(0, len(origins), batch):
            sources = origins[first : first + batch]
            distances, before = dijkstra(graph, indices=sources, return_predecessors=True)
            pairs = np.flatnonzero(np.isin(self._origins, sources))
            rows, nodes = np.searchsorted(sources, self._origins[pairs]), self._destinations[pairs]
            least[pairs] = distances[rows, nodes]
            walking = least[pairs] < to_beat[pairs]
            while walking.any():  # all routes at once, from their ends backward
                pairs, rows, nodes = pairs[walking], rows[walking], nodes[walking]
                previous = before[rows, nodes].astype(np.int64)
                edges = np.searchsorted(self._edges, previous * self._size + nodes)
                steps.append(np.stack([pairs, cheapest[edges]]))
                nodes, walking = previous, previous != sources[rows]

        pairs, used = np.concatenate(steps, axis=1)
        improved, rows = np.unique(pairs, return_inverse=True)
        shape = len(improved), self._link_count
        return least, improved, sparse.csr_array((np.ones(len(used)), (rows, used)), shape=shape)

    def first_routes(self, costs: Array) -> sparse.csr_array:
        """One route for each pair."""
        least, _, routes = self.shortest(costs, np.full(len(self.demands), np.inf))
        if len(stranded := np.flatnonzero(np.isinf(least))):
            trip, more = self._trips[stranded[0]], len(stranded) - 1
            raise ValueError(
                f"{trip.place}: there is no route from {trip.origin} to {trip.destination} for "
                f"its {trip.demand:g} trips{f', nor for {more} more pairs' if more else ''}. A "
                "route cannot take a closed link, or pass through a node below <FIRST THRU NODE>"
            )
        return routes


def stacked(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.vstack([first, second], format="csr"))


def _check_link(link: Link, extra_cost: float) -> None:
    for name in ("free_flow_time", "b", "power"):
        if getattr(link, name) < 0:
            raise ValueError(
                f"{link.place}: {name} cannot be negative, but is {getattr(link, name)}"
            )
    if link.capacity <= 0 and 0 < link.free_flow_time < np.inf and link.b and link.power:
        raise ValueError(f"{link.place}: capacity must be positive, but is {link.capacity}")
    if link.free_flow_time + extra_cost < 0:
        raise ValueError(f"{link.place}: with its toll and length, the link's cost is negative")
