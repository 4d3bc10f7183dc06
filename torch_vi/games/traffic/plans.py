"""Carrying the routes of one road network over to a changed one."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torch_vi.games.traffic.roads import Array, stacked


class Plan(NamedTuple):
    links: list[tuple[int, int]]
    """Each link's ends."""
    pairs: list[tuple[int, int]]
    """The origins and destinations."""
    routes: sparse.csr_array
    owners: Array
    """The index of each route's pair."""
    flows: Array


def merged(
    old: Plan, new: Plan, is_open: Array, first_thru_node: int
) -> tuple[sparse.csr_array, Array, Array]:
    """Routes, owners and flows for the new network: the old ones that it still allows."""
    columns = {link: index for index, link in enumerate(_numbered(new.links)) if is_open[index]}
    places = np.array([columns.get(link, -1) for link in _numbered(old.links)])
    indices = {pair: index for index, pair in enumerate(new.pairs)}
    owners = np.array([indices.get(pair, -1) for pair in old.pairs], dtype=np.int64)[old.owners]
    # A route enters a zone that allows no through traffic at its end, and nowhere else.
    zones = old.routes @ np.array([head < first_thru_node for _, head in old.links], dtype=float)
    ends_in_one = np.array([end < first_thru_node for _, end in old.pairs], dtype=bool)[old.owners]
    is_kept = (owners >= 0) & (old.routes @ (places < 0) == 0) & (zones == ends_in_one)

    demands = np.bincount(new.owners, new.flows, len(new.pairs))
    served = np.bincount(owners[is_kept], old.flows[is_kept], len(new.pairs))
    is_kept[is_kept] = served[owners[is_kept]] > 0
    kept, owners, is_left = old.routes[is_kept].tocoo(), owners[is_kept], served[new.owners] <= 0
    routes = sparse.csr_array(
        (kept.data, (kept.row, places[kept.col])), (len(owners), len(new.links))
    )
    flows = old.flows[is_kept] * demands[owners] / served[owners]
    return (
        stacked(routes, new.routes[is_left]),
        np.concatenate([owners, new.owners[is_left]]),
        np.concatenate([flows, new.flows[is_left]]),
    )


def _numbered(links: list[tuple[int, int]]) -> list[tuple[int, int, int]]:
    """Parallel links are told apart by their order."""
    seen: Counter[tuple[int, int]] = Counter()
    numbered = []
    for link in links:
        numbered.append((*link, seen[link]))
        seen[link] += 1
    return numbered
