import heapq
import math
from collections import defaultdict

import numpy as np
import pytest

import torch_vi as vi
from tests.games import networks
from torch_vi.games import Traffic


def relative_gap(links, trips, first_thru_node, flows):
    """By a plain Dijkstra, after a check that the flows carry the trips."""
    costs = [
        t * (1 + b * (v / c) ** p) if c else t
        for (*_, c, t, b, p), v in zip(links, flows, strict=True)
    ]
    leaving, balance = defaultdict(list), defaultdict(float)
    for (tail, head, *_), cost, flow in zip(links, costs, flows, strict=True):
        leaving[tail].append((head, cost))
        balance[tail] += flow
        balance[head] -= flow
    least = 0.0
    for origin, destination, demand in trips:
        balance[origin] -= demand
        balance[destination] += demand
        queue, settled = [(0.0, origin)], set()
        while (entry := heapq.heappop(queue))[1] != destination:
            distance, node = entry
            if node not in settled and (node == origin or node >= first_thru_node):
                settled.add(node)
                for head, cost in leaving[node]:
                    heapq.heappush(queue, (distance + cost, head))
        least += demand * entry[0]
    assert max(map(abs, balance.values())) < 1e-6
    return 1 - least / np.dot(costs, flows)


@pytest.mark.parametrize(("seed", "load"), [(0, 1.0), (1, 0.1), (2, 3.0)])
def test_a_network_with_all_the_formats_oddities(seed, load):
    links, trips, first = networks.grid(6, 8, seed, load)
    roads = Traffic(links, trips, first_thru_node=first)
    result = vi.solve(roads)
    assert result.status == "converged"
    exact = relative_gap(links, trips, first, roads.link_flows().tolist())
    assert result.gap == pytest.approx(exact, abs=1e-12)


@networks.needs_real_networks
@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim"])
def test_the_best_known_equilibria(name):
    net, trips = networks.real(name)
    roads = Traffic.from_tntp(net, trips)
    assert vi.solve(roads, max_calls=2000).status == "converged"
    best = np.loadtxt(networks.SHARED / f"{name}_flow.tntp", skiprows=1)[:, 2]
    capacity, _, time, b, power = np.loadtxt(net, comments=["~", "<"], usecols=range(2, 7)).T
    objective = time @ (best * (1 + b / (power + 1) * (best / capacity) ** power))
    assert roads.beckmann() == pytest.approx(objective, rel=1e-6)
    assert np.linalg.norm(roads.link_flows().numpy() - best) < 5e-3 * np.linalg.norm(best)


BRAESS = [(1, 2, 1, 1e-9, 1e10, 1), (1, 3, 1, 50, 0.02, 1), (2, 4, 1, 50, 0.02, 1)]
BRAESS += [(3, 4, 1, 1e-9, 1e10, 1), (2, 3, 1, 10, 0.1, 1)]


@pytest.mark.parametrize("method", [None, "extragradient"])
def test_braess_paradox(method):
    roads = Traffic(BRAESS, [(1, 4, 2), (1, 4, 4)])
    assert vi.solve(roads, tol=1e-10, method=method).status == "converged"
    assert roads.link_flows().tolist() == pytest.approx([4, 2, 2, 4, 2])
    assert roads().item() == pytest.approx(6 * 92)


def test_the_game_is_a_closure_for_any_optimizer():
    roads = Traffic(BRAESS, [(1, 4, 6)])
    for _ in range(3):
        roads.update_routes()
        opt = vi.ExtraGradient(roads.param_groups(), lr=0.02)
        for _ in range(150):
            opt.step(roads)
    assert roads.gap() < 1e-6
    roads.flows.data *= 0.5
    assert roads.gap() == math.inf


NET = """<FIRST THRU NODE> 4\t\t
<NUMBER OF LINKS> 4
<END OF METADATA>
~ a comment ;
\t1\t3\t10\t0\t1\t0\t0\t0\t0\t1\t;
3 2 10 0 1 0 0 0 0 1;
1 4 10 2 5 0.15 4 0 7 1 ; ~ the long way
4 2 10 0 0 0.15 4
"""
TRIPS = "<TOTAL OD FLOW> 16\n<END OF METADATA>\nOrigin\t1\n1 :5; 2:10.0 ;\n 3 : 1;\nOrigin 2\n"


@pytest.fixture
def load(tmp_path):
    def load(net=NET, trips=TRIPS, encoding="utf-8", **factors):
        for name, text in (("net", net), ("trips", trips)):
            (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
        return Traffic.from_tntp(tmp_path / "net", tmp_path / "trips", **factors)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_no_route_passes_through_a_zone_and_factors_add_to_the_cost(load, encoding):
    roads = load(encoding=encoding, toll_factor=0.5, distance_factor=2)
    assert vi.solve(roads).status == "converged"
    assert roads.link_flows().tolist() == [1, 0, 10, 10]
    assert roads.link_costs().tolist() == [1, 1, 5.75 + 3.5 + 4, 0]


def test_no_trips_and_huge_node_numbers(load):
    assert vi.solve(load(trips="Origin 1\n1 : 4;")).gap == 0
    far = NET.replace("1 4 10", "1 99999999999 10").replace("4 2 10", "99999999999 2 10")
    assert load(net=far).link_flows().tolist() == [1, 0, 10, 10]


def test_a_total_that_is_not_the_trips_sum_gives_a_warning(load):
    with pytest.warns(UserWarning, match="add up to 15"):
        load(trips=TRIPS.replace(" 3 : 1;", ""))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"trips": "Origin 1\n\n2 : 1;\nOrigin 2\n1 : 3;"},
            "line 5: there is no route from 2 to 1",
        ),
        ({"trips": "Origin 1\n77 : 1;"}, "no route from 1 to 77"),
        ({"trips": "Origin 1\n2 : -1;"}, "line 2: trips cannot be negative"),
        ({"trips": "Origin 1\n2 : nan;"}, "line 2: a number of trips must be a finite"),
        ({"trips": "Origin 1\n2 : ;"}, "line 2: expected 'destination : trips;'"),
        ({"trips": "Origin 1\n2 : 1e308; 3 : 1e308;"}, "too large for a float"),
        ({"net": NET.replace("1 4 10 2", "1 4 1e-99 2")}, "line 7: with 10 trips on this link"),
        ({"trips": NET}, "expected 'Origin'"),
        ({"net": TRIPS}, "Give the network first"),
        ({"net": NET.replace("LINKS> 4", "LINKS> 4000000000")}, "declares 4,000,000,000 links"),
        ({"net": NET.replace("1 4 10 2", "1 4 0 2")}, "line 7: capacity must be positive"),
        ({"net": NET.replace("1 4 10 2 5", "1 4 10 2 -5")}, "line 7: free_flow_time cannot be"),
        ({"net": NET.replace("0 0.15 4\n", "0\n")}, "line 8 has 5 values, but the table has 10"),
        ({"net": "1 2 10 0 1"}, "line 1: a link needs"),
        ({"trips": "Origin 1\n2 : ; 3 : 1;"}, "line 2: expected 'destination : trips;'"),
        ({"trips": "Origin 1\n2 : 1 000;"}, "line 2: expected 'destination : trips;'"),
        ({"toll_factor": -1.0}, "line 7: with its toll and length"),
    ],
)
def test_a_bad_file_gets_its_line_and_cause(load, files, message):
    with pytest.raises(ValueError, match=message):
        load(**files)


LINK = {"i": 1, "j": 2, "c": 10, "l": 3, "t": 2, "b": 0.5, "p": 4, "$": 7, "x": 99}


def with_header(header, order):
    return f"{header}\n" + "\t".join(str(LINK[key]) for key in order) + "\t;\n"


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("~ links from A to B with capacity in veh/h", "ijcltbpx$x"),
        (
            "~ Init node Term node Capacity Length Free Flow Time B Power Speed limit Toll Type ;",
            "ijcltbpx$x",
        ),
        (
            "~\tTail\tHead\tFFTT (min)\tToll\tCap. [veh/h]\tlane count\tbeta\talpha\tlength\t;",
            "ijt$cxpbl",
        ),
        (
            "~ link_id term_node init_node toll_class free-flow time b power toll length capacity",
            "xjixtbp$lc",
        ),
        (
            "~ from to capacity length ftime b power ff speed critical speed toll\n~ as of May",
            "ijcltbpxx$",
        ),
        ("~ A B cap len tau alpha beta speed toll", "ijcltbpx$"),
        ("<ORIGINAL HEADER>~ from to toll length capacity time b power", "ij$lctbp"),
        (
            "<ORIGINAL HEADER>~ from to toll b power\n~ from to cap length time b power toll",
            "ijcltbp$",
        ),
    ],
)
def test_columns_are_taken_by_the_headers_names(load, header, order):
    roads = load(with_header(header, order), "Origin 1\n2 : 20;", toll_factor=1, distance_factor=10)
    assert roads.link_costs().tolist() == [2 * (1 + 0.5 * 2**4) + 7 + 10 * 3]


def test_what_the_file_says_and_the_costs_leave_out_gives_a_warning(load):
    net = with_header("~ from to capacity length time b power speed lanes", "ijcltbpxx")
    with pytest.warns(UserWarning, match="no column named toll"):
        assert load(net, "Origin 1\n2 : 20;", toll_factor=1).link_costs().tolist() == [18]
    with pytest.warns(UserWarning, match="declares a <DISTANCE FACTOR>"):
        load("<DISTANCE FACTOR> 0.04\n" + NET)
    with pytest.warns(UserWarning, match="8 values, but the header has 9 names"):
        assert load(net.replace("99\t;", ";"), "Origin 1\n2 : 20;").link_costs().tolist() == [18]
    with pytest.warns(UserWarning, match="capacity per lane"):
        load(net.replace("capacity", "capacity (per lane)"), "Origin 1\n2 : 20;")


@pytest.mark.parametrize("header", ["~ from to cap length time b power speed\n", ""])
@pytest.mark.parametrize("more", ["", "\t0\t1"])
def test_a_link_with_no_capacity_and_an_empty_time_is_closed(load, header, more):
    header = header.replace("speed", "speed toll type") if more else header
    net = f"{header}1\t2\t0\t3\t\t1\t4\t0{more}\t;\n1 2 9 3 5 0 4 0{more}"
    assert load(net, "Origin 1\n2 : 20;").link_costs().tolist() == [math.inf, 5]


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (
            with_header("~ from to tau length capacity b power", "ijtlcbp"),
            "one column free_flow_time",
        ),
        (
            with_header("~ from to capacity length speed b power", "ijclxbp"),
            "one column free_flow_time",
        ),
        (with_header("~ to from cap capacity time b power", "jicctbp"), "capacity, but names 2"),
        (
            with_header("~ from to road class cap time b power", "ijxctbp"),
            "7 values, but the header has 8",
        ),
        (
            "~ from to cap length time b power speed\n1\t2\t9\t3\t\t1\t4\t50\t;",
            "line 2: free_flow_time",
        ),
        ("1\t2\t2 500\t7\t6\t0.15\t4\t50\t0\t1\t;", "capacity .* '2 500'.* no thousands"),
        ("1 2 2 500 7 6 0.15 4 50 0 1 ;", "11 values, but a link has 10 columns"),
        ("1\t2\t2500\t\t6\t0.15\t4\t50\t0\t\t;", "length must be a finite number"),
        ("1 2 10 1 -inf 1 1", "free_flow_time must be a finite"),
        ("1 2 10 1 inf 1 1", "no route from 1 to 2 .* closed link"),
    ],
)
def test_a_network_with_unclear_columns_or_no_open_route_is_refused(load, net, message):
    with pytest.raises(ValueError, match=message):
        load(net, "Origin 1\n2 : 20;")


def test_an_infinite_time_closes_a_link():
    closed = [(1, 2, 0, math.inf, 0, 4), *BRAESS[:4], (2, 3, 0, math.inf, 0.1, 1)]
    roads = Traffic(closed, [(1, 4, 6)])
    assert vi.solve(roads, tol=1e-10).status == "converged"
    assert roads.link_flows().tolist() == pytest.approx([0, 3, 3, 3, 3, 0])
    assert roads.link_costs().tolist() == pytest.approx([math.inf, 30, 53, 53, 30, math.inf])
    assert (roads().item(), roads.beckmann()) == pytest.approx((6 * 83, 399))
