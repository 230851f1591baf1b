"""Next-hop selection in `carry`, and the distances that it uses."""

from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.credit import Credit
from ferryd.scheduler.routing.distance import Distances, Via, contact_cost
from ferryd.scheduler.routing.next_hop import NextHop

CONTACT = contact_cost(3, boarding=True)


@dataclass
class Link:
    neighbour: bytes
    interface: str
    rtt: float = 0.001
    is_full: bool = False
    is_stalled: bool = False

    def has_room(self):
        return not self.is_full


def hop(name, detour=0, is_full=False, interface=None, **credit):
    return NextHop(
        Link(name.encode(), interface or name, is_full=is_full), Credit(**credit), detour
    )


def chosen(*next_hops, backlog=1, waited=0.0, came_from=None):
    best = next_hop.choose(100.0, next_hops, backlog, waited, came_from)
    return best and best.link.neighbour.decode()


def test_a_lone_packet_takes_a_shortest_route_even_toward_a_longer_queue():
    assert chosen(hop("short", backlog=50), hop("long", detour=1)) == "short"


def test_the_shorter_queue_decides_between_equal_routes():
    assert chosen(hop("a", backlog=5), hop("b", backlog=2)) == "b"
    assert chosen(hop("a", backlog=4), hop("b", backlog=2, unacked=3)) == "a"


@pytest.mark.parametrize(
    ("backlog", "waited", "expected"), [(3, 1.0, None), (30, 0.0, None), (30, 1.0, "long")]
)
def test_a_detour_opens_only_for_a_queue_that_is_both_long_and_old(backlog, waited, expected):
    next_hops = hop("short", is_full=True), hop("long", detour=1)
    assert chosen(*next_hops, backlog=backlog, waited=waited) == expected


@pytest.mark.parametrize(("congestion", "expected"), [(0, None), (20, "long")])
def test_a_detour_on_the_same_channel_only_avoids_a_congested_neighbour(congestion, expected):
    short = hop("short", interface="wlan0", room=0, backlog=congestion)
    long = hop("long", detour=1, interface="wlan0")
    assert chosen(short, long, backlog=30, waited=1.0) == expected


def test_a_packet_waits_before_it_goes_back():
    assert chosen(hop("a"), came_from=b"a") is None
    assert chosen(hop("a"), came_from=b"a", waited=next_hop.RETURN_SECONDS) == "a"


def test_a_slow_next_hop_is_skipped_until_it_is_worth_trying_again():
    fast = hop("fast", is_full=True, used_at=100.0)
    assert chosen(fast, hop("slow", delay=0.5, used_at=99.0)) is None
    assert chosen(fast, hop("slow", delay=0.5, used_at=99.0), waited=0.5) == "slow"
    assert chosen(fast, hop("slow", delay=0.5, used_at=50.0)) == "slow"


def test_traffic_boards_any_mobile_that_makes_progress_and_no_other():
    through = {
        b"best": Via(CONTACT, 100),
        b"fair": Via(CONTACT, CONTACT),
        b"away": Via(CONTACT, 9 * CONTACT),
    }
    hop_set = next_hop.select_next_hops(through | {b"in-cluster": Via(1, 2 * CONTACT)})
    assert hop_set.detours == {b"best": 0, b"fair": 0}
    assert hop_set.kind is next_hop.BOARDING
    assert hop_set.distance.has_contact


@given(st.dictionaries(st.tuples(st.integers(0, 6), st.integers(0, 6)), st.integers(1, 9)))
def test_distances_are_those_of_the_shortest_routes_that_avoid_this_node(edges):
    graph = {}
    for (start, end), cost in edges.items():
        if start != end:
            graph.setdefault(bytes([start]), {})[bytes([end])] = cost
    remaining = {6: 0}  # Bellman-Ford toward node 6, never through node 0
    for _ in range(7):
        for (start, end), cost in edges.items():
            if start and end in remaining:
                remaining[start] = min(remaining.get(start, 99), cost + remaining[end])
    assert Distances(graph, b"\0").through(b"\6") == {
        bytes([end]): (cost, remaining[end])
        for (start, end), cost in edges.items()
        if start == 0 and end in remaining
    }


def test_traffic_stays_at_a_gateway_that_is_nearly_as_good_but_only_if_its_mobile_makes_progress():
    elsewhere = {b"other": Via(1, 4 * CONTACT)}
    near = next_hop.select_next_hops(elsewhere | {b"bus": Via(2 * CONTACT, 3 * CONTACT)})
    far = next_hop.select_next_hops(elsewhere | {b"bus": Via(4 * CONTACT, 3 * CONTACT)})
    assert (near.kind, far.kind) == (next_hop.BOARDING, next_hop.FERRIED)
    assert next_hop.select_next_hops(
        elsewhere | {b"bus": Via(CONTACT, 9 * CONTACT // 2)}
    ).detours == {b"other": 0}
