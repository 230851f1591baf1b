"""Many nodes on one channel keep their control traffic within its budget."""

import random
from itertools import permutations

import pytest

from ferryd.protocol.common.events import LinkEnded
from ferryd.protocol.common.settings import Role
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.heard_table import HeardNode
from ferryd.protocol.radio.candidates import Candidate, Candidates
from ferryd.protocol.security.handshake import MAX_HALF_OPEN
from ferryd.protocol.security.identity import Peer
from ferryd.protocol.security.session import REKEY_SECONDS
from ferryd.protocol.wire.codec import DatagramKind
from ferryd.testbed.channel.parameters import LinkCondition
from support.scenarios import simulated
from support.sim.crowds import all_reach_each_other, crowd, share_of_air
from support.sim.identity import CertifiedWorld
from support.sim.network import (
    MBIT,
    World,
    events,
    file_bytes_sent,
    has_receipts,
    neighbours,
    status,
)
from support.tiers import further

SLOW = MBIT / 4


def ended_links(hosts):
    return [event for host in hosts for event in events(host, LinkEnded)]


@pytest.mark.parametrize("count", [2, 5, 6, 21, *further(64)])
def test_nodes_switched_on_together_all_link_and_then_fall_quiet(world, count):
    hosts, air = crowd(world, count, SLOW)
    world.run(120)
    assert all_reach_each_other(hosts)
    assert {len(neighbours(host)) for host in hosts} == {count - 1}
    # The first nodes that all hear get more greetings than they can hold, and some are repeated.
    false_starts = len(ended_links(hosts))
    assert false_starts <= (2 * count if count > MAX_HALF_OPEN else 0)
    assert 0 < share_of_air(world, air, 120) < 0.015
    assert len(ended_links(hosts)) == false_starts


@pytest.mark.parametrize(("loss", "mtu"), [(0.25, 1500), (0, 296)])
def test_a_crowd_settles_though_broadcasts_are_lost_or_too_small_for_an_entry(world, loss, mtu):
    hosts, air = crowd(world, 18, SLOW, loss=loss, mtu=mtu)
    world.run(120)
    assert all_reach_each_other(hosts)
    world.run(120)
    assert len({host.node._directory.digest for host in hosts}) == 1
    assert share_of_air(world, air, 120) < 0.03


def test_a_crowd_of_mobiles_falls_quiet_too(world):
    hosts, air = crowd(world, 10, SLOW, make=world.mobile)
    world.run(120)
    assert all_reach_each_other(hosts)
    assert share_of_air(world, air, 120) < 0.03


def test_a_node_that_joins_costs_the_others_no_packet_and_little_air(world):
    (*hosts, late), air = crowd(world, 16, SLOW)
    late.crash()
    world.run(100)
    flow = world.flow(hosts[0], hosts[-1], size=100).send_steadily(1, seconds=30)
    late.start()
    assert share_of_air(world, air, 31) < 0.08
    assert flow.each_arrived_once()
    assert max(flow.delays) < 0.5
    assert len(neighbours(late)) == len(hosts)
    assert all_reach_each_other([*hosts, late])


def test_a_mobile_that_calls_at_a_crowded_gateway_need_not_wait_for_a_turn(world):
    def make(name):
        return world.gateway(name, "default") if name == "n0" else world.node(name)

    (gateway, *_), air = crowd(world, 20, 6 * MBIT, make=make)
    world.run(30)
    bus = world.mobile("bus")
    bus.add_interface(air.name, gateway.interfaces[air.name][0], bus.address, air)
    bus.set_up(air.name)
    world.run(0.5)
    assert neighbours(bus) == {"n0"}
    assert len(status(bus)["directory"]) == 21


def test_entries_cross_a_channel_on_which_each_node_hears_only_some_others(world):
    hosts, air = crowd(world, 18, 2 * SLOW)
    apart = frozenset((a, b) for a, b in permutations(range(18), 2) if abs(a - b) > 5)
    air.medium.apply(LinkCondition((air,) * 18, out_of_range=apart))
    world.run(120)
    assert all_reach_each_other(hosts)
    assert len({host.node._directory.digest for host in hosts}) == 1
    assert share_of_air(world, air, 60) < 0.03


def test_urgent_gossip_is_quick_at_first_and_within_its_share_in_the_long_run():
    budget, now, sent_at = ControlBudget(0, header_bytes=62, given_rate=SLOW), 0.0, []
    budget.note_nodes(others=19)
    while (now := max(now, budget.gossip_at(is_urgent=True))) < 86_400:
        budget.spend_on_gossip(now, 438, is_urgent=True)
        sent_at.append(now)

    def share_of_all_twenty(start, end):
        return 20 * 500 * sum(start <= at < end for at in sent_at) / SLOW / (end - start)

    assert share_of_all_twenty(10, 210) == pytest.approx(0.11, abs=0.005)
    assert share_of_all_twenty(3600, 86_400) == pytest.approx(0.015, abs=0.001)


@pytest.mark.parametrize("make_world", [World, CertifiedWorld])
def test_a_crowd_renews_its_sessions_at_leisure(make_world):
    world = make_world()
    hosts, air = crowd(world, 12, SLOW)
    world.run(60)
    kinds = []
    air.tap = lambda _, sent: kinds.append(sent.data[0])
    for host in hosts:
        for link in host.node._neighbours.links():
            link.session.postpone_rekey(-REKEY_SECONDS)
    assert share_of_air(world, air, 120) < 0.03
    world.run(900)
    assert kinds.count(DatagramKind.WELCOME) >= 12 * 11 / 2
    assert ended_links(hosts) == []


def test_files_from_everyone_at_once_each_cross_the_channel_once(world):
    hosts, air = crowd(world, 12, SLOW)
    world.run(60)
    before = air.medium.bytes
    for number, host in enumerate(hosts):
        host.send_files(f"n{(number + 5) % 12}", {"readings": world.random.randbytes(50_000)})
    world.run_until(lambda: all(map(has_receipts, hosts)), step=1)
    assert sum(map(file_bytes_sent, hosts)) == 12 * 50_000
    assert air.medium.bytes - before < 1.6 * 12 * 50_000
    assert ended_links(hosts) == []


def test_weights_hold_between_two_pairs_in_a_crowd():
    flows = simulated("""duration = 24\nwarmup = 16
    node = [{ name = "n{1..9}" }]
    channel = [{ name = "air", nodes = ["n{1..9}"], rate = "2Mbit" }]
    flow = [
        { name = "heavy", from = "n1", to = "n2", kind = "elastic", start = 5, weight = 3 },
        { name = "light", from = "n3", to = "n4", kind = "elastic", start = 5 },
    ]""").summary()["flows"]
    ratio = flows["heavy"]["bytes_per_second"] / flows["light"]["bytes_per_second"]
    assert ratio == pytest.approx(3, rel=0.25)


def test_a_sender_on_a_very_fast_channel_does_not_repeat_its_claim_ever_faster(world):
    (source, sink, *others), air = crowd(world, 8, 1000 * MBIT)
    world.run(5)
    idle, sent = {host.address for host in others}, []
    air.tap = lambda host, datagram: sent.append(host is source and datagram.to in idle)
    flow = world.flow(source, sink)
    flow.send_steadily(20_000, 0.25)
    world.run(0.25)
    assert 0 < sum(sent) <= len(others)


def test_a_node_sleeps_while_every_candidate_for_a_handshake_is_backing_off():
    budget = ControlBudget(0, 62, given_rate=1000 * MBIT)
    candidates, heard = Candidates(budget, random.Random(0).randbytes), HeardNode(reply_at=2)
    candidates.add(0, Candidate(Peer("deaf", Role.NODE, bytes(12)), None, b"", heard))
    assert candidates.take(1) is None
    assert 2 <= candidates.due_at(1) < 2.01
    candidates.add(1.5, Candidate(Peer("new", Role.NODE, bytes(12)), None, b"", HeardNode()))
    assert candidates.due_at(1.5) < 1.51
