"""The classes of IP packets, which their DSCP gives."""

from statistics import mean

import pytest

from ferryd.protocol.forwarding.marking import class_of
from ferryd.scheduler.queueing.cargo_class import CargoClass
from support.scenarios import ABC, simulated

SITES = 'node = [{ name = ["hut", "base"], role = "gateway" }, { name = "bus", role = "mobile" }]\n'


def flows_of(text, *changes):
    return simulated(text, *changes).summary()["flows"]


def flow(priority, ends, more):
    source, to = ends
    return (
        f'[[flow]]\nname = "{priority}"\npriority = "{priority}"\n'
        f'from = "{source}"\nto = "{to}"\n{more.replace("; ", chr(10))}\n'
    )


@pytest.mark.parametrize(
    ("dscp", "name"),
    [(0, "NORMAL"), (18, "NORMAL"), (1, "BULK"), (8, "BULK"), (44, "URGENT"), (46, "URGENT")],
)
def test_the_class_follows_the_dscp_whatever_the_ecn_bits(dscp, name):
    tos = dscp << 2 | 3
    assert class_of(bytes([0x45, tos]) + bytes(18)) is CargoClass[name]
    assert class_of((6 << 28 | tos << 20).to_bytes(4) + bytes(36)) is CargoClass[name]


@pytest.mark.parametrize(("high", "low"), [("urgent", "normal"), ("normal", "bulk")])
@pytest.mark.parametrize("low_from", ["a", "b"])
def test_a_higher_class_leaves_a_lower_one_only_its_floor(high, low, low_from):
    flows = flows_of(
        ABC
        + """duration = 30\nwarmup = 10
        link = [{ between = ["a", "b"], rate = "10Mbit" }, { between = ["b", "c"], rate = "1Mbit" }]
        """
        + flow(high, "ac", 'kind = "elastic"')
        + flow(low, (low_from, "c"), 'kind = "elastic"; weight = 100')
    )
    rates = [flows[name]["bytes_per_second"] for name in (high, low)]
    assert sum(rates) > 100_000
    assert 0.01 < rates[1] / sum(rates) < 0.06


def test_small_urgent_packets_overtake_on_a_half_duplex_line_that_is_busy_both_ways():
    """One run's delays vary threefold. As normal packets, these take 2.7 s on average."""
    text = (
        """duration = 600\nnode = [{ name = ["a", "b"], role = "gateway" }]
        channel = [{ name = "air", nodes = ["a", "b"], rate = "9600bit" }]
        """
        + flow("normal", "ab", 'kind = "elastic"; size = 1300; start = 20')
        + flow("bulk", "ba", 'kind = "file"; size = "1MB"; start = 20')
        + flow("urgent", "ab", 'size = 50; interval = "23s"; start = 60; count = 20')
    )
    runs = [flows_of(f"seed = {seed}\n{text}")["urgent"] for seed in range(12)]
    assert {run["delivered"] for run in runs} == {20}
    assert mean(run["delay_mean"] for run in runs) < 2.4


DEAR_LINK_AND_BUS = (
    SITES
    + """duration = 500
    link = [{ between = ["hut", "base"], rate = "1Mbit", carries = "urgent" }]
    tour = [{ mobile = "bus", stops = ["hut", "base"], stay = 5, travel = 25, rate = "5Mbit" }]
    """
    + "".join(
        flow(name, ("hut", "base"), "interval = 5; start = 150; count = 30")
        for name in ("urgent", "normal", "bulk")
    )
)


def test_only_urgent_packets_take_a_link_that_is_kept_for_them():
    flows = flows_of(DEAR_LINK_AND_BUS)
    assert [each["delivered"] for each in flows.values()] == [30, 30, 30]
    assert flows["urgent"]["delay_p99"] < 1
    assert min(flows[name]["delay_mean"] for name in ("normal", "bulk")) > 25


@pytest.mark.parametrize("mode", ["classic", "two-scale", "source-routed"])
def test_the_dissertations_modes_leave_a_link_for_urgent_cargo_unused(mode):
    flows = flows_of(DEAR_LINK_AND_BUS, f"routing.mode={mode}")
    assert all((each["delay_mean"] or 99) > 20 for each in flows.values())


def test_a_contact_that_is_too_short_for_all_takes_the_higher_class():
    flows = flows_of(
        SITES
        + """duration = 290
        tour = [{ mobile = "bus", stops = ["hut", "base"], stay = 5, travel = 25, rate = "1Mbit" }]
        """
        + flow("bulk", ("hut", "base"), "count = 2000; start = 130")
        + flow("normal", ("hut", "base"), "count = 700; start = 170")
    )
    assert flows["normal"]["delivered"] == 700
    assert 0 < flows["bulk"]["delivered"] < 500
