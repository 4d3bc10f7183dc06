"""Road networks for tests: the shared real ones, and random ones with the format's oddities."""

from pathlib import Path

import numpy as np
import pytest

SHARED = Path(__file__).parents[3] / "shared" / "data" / "tntp"
needs_real_networks = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the TNTP networks are for research only, and not in the project"
)


def real(name):
    return SHARED / f"{name}_net.tntp", SHARED / f"{name}_trips.tntp"


def grid(side, zones, seed, load=1.0):
    """Links, trips and the first through node of a grid, with each zone joined to one crossing."""
    rng = np.random.default_rng(seed)
    node = zones + 1 + np.arange(side * side).reshape(side, side)
    streets = [*zip(node[:-1].flat, node[1:].flat, strict=True)]
    streets += zip(node[:, :-1].flat, node[:, 1:].flat, strict=True)
    streets += streets[::17]  # parallel twins
    links = [
        (*ends, rng.uniform(300, 2000), rng.uniform(0.5, 3), *_law(rng))
        for a, b in streets
        for ends in ((a, b), (b, a))
    ]
    for zone, crossing in enumerate(rng.choice(node.flat, zones), start=1):
        links += [(zone, crossing, 0, 0, 0, 0), (crossing, zone, 1e5, 0, 0.15, 4)]
    mean = load * 4000 * side / zones**2
    trips = [(a + 1, b + 1, rng.exponential(mean)) for a in range(1, zones) for b in range(zones)]
    return links, trips, zones + 1


def _law(rng):
    laws = [(0.15, 4), (0, 4), (0.5, 0), (0.3, 0.5), (1.0, 2.7), (0.2, 6.9)]
    return laws[rng.choice(6, p=[0.6, 0.05, 0.05, 0.05, 0.15, 0.1])]
