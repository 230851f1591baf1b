"""Vitals reach every node, show who has gone silent, and keep to their share of the links."""

import pytest

from ferryd.protocol.wire.codec import Reader
from ferryd.protocol.wire.vitals import Vitals
from support.sim.network import World


def keep_reporting(world, host, every=5.0, **figures):
    """Offer the node its vitals, as the daemon does. Returns the figures, which may be changed."""
    figures = {"disk_free": 10**9, "waiting_bytes": 0} | figures

    def offer():
        if node := host._wake_node():
            node.offer_vitals(host.clock, Vitals((1, 2, 3), int(world.now), **figures))
        world.at(world.now + every, offer)

    offer()
    return figures


def seen_by(host, name):
    return next(row for row in host.node.health.nodes(host.clock, {}) if row["name"] == name)


@pytest.mark.parametrize("size", [0, 1, 1500, 10**9, 2**63])
def test_sizes_survive_to_a_thousandth(size):
    vitals = Vitals((0, 2, 0), 1_800_000_000, size, size, ("store_full",))
    read = Vitals.read(Reader(vitals.encode()))
    assert read == vitals._replace(disk_free=read.disk_free, waiting_bytes=read.disk_free)
    assert read.disk_free == pytest.approx(size, rel=0.001)


def test_the_far_site_sees_a_problem_and_then_that_the_node_has_died(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    figures = {host: keep_reporting(world, host) for host in world.hosts}
    world.tour(bus, [west_gw, east_gw], 200)
    world.run(600)
    assert seen_by(east, "west")["last_heard"] < 30
    figures[west] |= {"disk_free": 5000, "problems": ("store_trouble",)}
    world.run(30)
    row = seen_by(east, "west")
    assert (row["release"], row["problems"]) == ("1.2.3", ["store_trouble"])
    assert row["disk_free"] == pytest.approx(5000, rel=0.001)

    west.crash()
    world.run(500)
    assert 495 < seen_by(east, "west")["last_heard"] < 530
    assert 499 < seen_by(west_gw, "west")["last_heard"] < 530
    assert seen_by(east, "west-gw")["last_heard"] < 30


def test_a_heartbeat_changes_no_route(world):
    one, _, far = world.line("abc")
    keep_reporting(world, far)
    world.run(30)
    revision = one.node.health.directory.revision
    world.run(60)
    assert seen_by(one, "c")["last_heard"] < 15
    assert one.node.health.directory.revision == revision


@pytest.mark.parametrize(("baud", "nodes"), [(9600, 2), (1200, 4)])
def test_heartbeats_take_a_tiny_share_of_a_slow_line(baud, nodes):
    def day_of_bytes(*, has_heartbeats):
        world = World(seed=2)
        hosts = [world.node(f"n{number}") for number in range(nodes)]
        line = world.serial(*hosts[:2], baud=baud)
        world.chain(*hosts[1:])
        for host in hosts if has_heartbeats else ():
            keep_reporting(world, host, every=60)
        world.run(3600)
        before = line.medium.bytes
        world.run(6 * 3600)
        return 4 * (line.medium.bytes - before)

    extra = day_of_bytes(has_heartbeats=True) - day_of_bytes(has_heartbeats=False)
    assert extra < 0.0003 * 86400 * baud / 10
