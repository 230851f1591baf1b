"""Links and channels behave as configured: in the model, and with real datagrams in the emulator.

No test here depends on the machine's speed. Where a time is compared, the tolerance includes the
lateness that the emulator itself reports.
"""

from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby, pairwise
from statistics import fmean, median

import pytest

from ferryd.testbed.channel.parameters import Contention
from support.netns.probes import (
    BACKGROUND,
    BEST_EFFORT,
    TOS,
    VIDEO,
    VOICE,
    ModelProbe,
    RealProbe,
    rate_of,
    reference_edca_shares,
    shares_of,
)
from support.scenarios import ABC, scenario_of

MODEL, REAL = "model", pytest.param("real", marks=pytest.mark.netns)
in_both = pytest.mark.parametrize("backend", [MODEL, REAL])


@pytest.fixture
def backend():
    return MODEL


@pytest.fixture
def probe(request, backend):
    with ExitStack() as stack:

        def make(text, **options):
            if backend == MODEL:
                return ModelProbe(scenario_of(text))
            request.getfixturevalue("namespaces")
            return stack.enter_context(closing(RealProbe(scenario_of(text), **options)))

        yield make


def link(keys):
    return f'{ABC}link = [{{ between = ["a", "b"], {keys} }}]'


def channel(keys, nodes=3):
    return f"""node = [{{ name = "n{{1..{nodes}}}" }}]
    channel = [{{ name = "air", nodes = "n{{1..{nodes}}}", queue = "10MB", {keys} }}]"""


@in_both
def test_a_link_has_its_rate_in_each_direction(probe):
    net = probe(link('rate = "4Mbit", back = { rate = "2Mbit" }, delay = "1ms", queue = "2MB"'))
    for _ in range(500):
        net.send(0, 1)
        net.send(1, 0)
    loaded_at = net.now
    for index, rate in ((1, 500_000), (0, 250_000)):
        arrivals = [each for each in net.arrivals(index, 500) if each.at > loaded_at + 0.1]
        seconds = arrivals[-1].at - arrivals[0].at
        assert seconds == pytest.approx((len(arrivals) - 1) * 1000 / rate, abs=net.lateness + 0.005)


@in_both
def test_a_link_has_its_delay(probe):
    net = probe(link('delay = "40ms"'))
    for _ in range(100):
        net.send(0, 1)
        net.wait(0.002)
    delays = [each.delay for each in net.arrivals(1, 100)]
    assert min(delays) >= 0.0399
    assert median(delays) <= 0.041 + net.lateness


@in_both
def test_jitter_is_spread_evenly_and_reorders(probe):
    net = probe(link('delay = "10ms", jitter = "200ms"'))
    for _ in range(1000):
        net.send(0, 1, 100)
        net.wait(0.0002)
    arrivals = net.arrivals(1, 1000)
    delays = sorted(each.delay for each in arrivals)
    quartiles = [delays[index] for index in (0, 250, 500, 750)]
    assert quartiles == pytest.approx([0.01, 0.06, 0.11, 0.16], abs=0.018 + net.lateness)
    assert any(b.at - b.delay < a.at - a.delay - 0.01 for a, b in pairwise(arrivals))


@in_both
def test_a_link_loses_its_share_and_counts_it(probe):
    net = probe(link('loss = "20%"'), ipv6=False)
    for _ in range(3000):
        net.send(0, 1, 100)
    arrived = len(net.arrivals(1, 3000))
    assert arrived / 3000 == pytest.approx(0.8, abs=0.04)
    assert net.drops() == {"noise": 3000 - arrived}


@in_both
def test_a_full_queue_drops_and_counts(probe):
    net = probe(link('rate = "1kbit", delay = "1ms", queue = "3500B"'), ipv6=False)
    for _ in range(9):
        net.send(0, 1)
    net.arrivals(1, 6)
    assert net.drops() == {"queue_full": 6}


@in_both
@pytest.mark.parametrize(
    ("classes", "ipv6"),
    [((VIDEO, BEST_EFFORT), True), ((BEST_EFFORT, BACKGROUND), False), ((VOICE, VIDEO), True)],
)
def test_each_priority_gets_its_share_of_a_channel(probe, classes, ipv6):
    net = probe(channel('rate = "1Mbit"'), ipv6=ipv6)
    shares = shares_of(net, classes, 1500)
    expected = reference_edca_shares(
        [Contention().classes[TOS.index(tos)] for tos in classes], 5000
    )
    assert shares == pytest.approx(expected, abs=0.05)
    assert shares[0] > 0.8


def test_four_priorities_share_a_channel_as_its_edca_parameters_say(probe):
    rules = [(2, 15, 31), (2, 31, 63), (3, 31, 1023), (7, 31, 1023)]
    names = ("voice", "video", "best_effort", "background")
    edca = ", ".join(f"{name} = {list(rule)}" for name, rule in zip(names, rules, strict=True))
    shares = shares_of(probe(channel(f'rate = "2Mbit", edca = {{ {edca} }}', 5)), TOS, 10_000)
    assert shares == pytest.approx(reference_edca_shares(rules), abs=0.015)
    assert shares == sorted(shares, reverse=True)


@in_both
def test_only_those_in_range_hear_a_channel(probe):
    net = probe(channel('rate = "10Mbit", hears = "line"'), ipv6=False)
    net.send(0, 2)
    net.send(1, 2)
    assert [each.sender for each in net.arrivals(2, 2)] == [1]
    assert net.drops() == {"out_of_range": 1}


def test_a_broadcast_reaches_those_in_range(probe):
    net = probe(channel('rate = "10Mbit", hears = [["n1", "n2", "n3"], ["n3", "n4"]]', 4))
    net.send(0, None)
    assert [len(net.arrivals(index)) for index in range(4)] == [0, 1, 1, 0]


def test_one_frame_is_on_a_channel_at_a_time_even_between_pairs_out_of_range(probe):
    net = probe(channel('rate = "8Mbit", hears = [["n1", "n2"], ["n3", "n4"]]', 4))
    for _ in range(1000):
        net.send(0, 1)
        net.send(2, 3)
    arrivals = sorted(net.arrivals(1) + net.arrivals(3))
    assert len(arrivals) == 2000
    assert min(b.at - a.at for a, b in pairwise(arrivals)) > 0.001
    assert 800_000 < rate_of(arrivals) < 900_000


def test_a_sender_alone_on_a_channel_waits_the_mean_backoff(probe):
    net = probe(channel('rate = "8Mbit"'))
    for _ in range(3000):
        net.send(0, 1)
    assert rate_of(net.arrivals(1)) == pytest.approx(
        1000 / (0.001 + 16e-6 + 20.5 * 9e-6), rel=0.005
    )


def test_a_higher_class_overtakes_within_one_endpoint(probe):
    net = probe(channel('rate = "1Mbit"'))
    for tos in [BACKGROUND] * 5 + [VOICE] * 5:
        net.send(0, 1, tos=tos)
    assert [each.tos for each in net.arrivals(1)] == [VOICE] * 5 + [BACKGROUND] * 5


def test_broadcasts_that_collide_are_lost_and_unicasts_are_sent_again(probe):
    net = probe(channel('rate = "8Mbit"'))
    for to in (2, None):
        for _ in range(1000):
            net.send(0, to)
            net.send(1, to)
        arrived = len(net.arrivals(2))
        assert arrived == 2000 if to else 3800 < arrived < 3950
    assert net.drops() == {"collision": 4000 - arrived}


def test_fading_holds_each_level_for_its_time_and_in_both_directions(probe):
    fading = '{ loss = ["0%", "100%"], chances = [0.9, 0.1], hold = ["100ms", "200ms"] }'
    net = probe(link(f"fading = {fading}"))
    for _ in range(50_000):
        net.send(0, 1)
        net.send(1, 0)
        net.wait(0.01)
    forward, back = ({round(each.at * 100) for each in net.arrivals(index)} for index in (1, 0))
    fades = [len(list(run)) for got, run in groupby(t in forward for t in range(50_000)) if not got]
    assert forward == back
    assert len(forward) / 50_000 == pytest.approx(0.9, abs=0.015)
    assert min(fades[1:-1]) >= 10
    assert fmean(fades) == pytest.approx(15 / 0.9, rel=0.1)


def test_a_link_duplicates_its_share(probe):
    net = probe(link("duplication = 0.1"))
    for _ in range(10_000):
        net.send(0, 1)
    assert len(net.arrivals(1)) == pytest.approx(11_000, abs=150)


def test_a_contact_carries_its_packets_each_way_and_then_ends(probe):
    text = link('rate = "8Mbit", queue = "1MB", up = "9s", down = "9s", packets = 50')
    net, spent = probe(text), []
    net.medium.call_when_spent(spent.append)
    for contact in (1, 2):
        closed = scenario_of(text).links[0].first_condition()
        net.medium.apply(replace(closed, is_open=True, contact=contact, packets=50))
        for _ in range(60):
            for size in (1000, 100):
                net.send(0, 1, size)
                net.send(1, 0, size)
        assert len(net.arrivals(0)) == len(net.arrivals(1)) == contact * (50 + 60)
        assert not net.medium.is_open
    assert (spent, net.drops()) == ([1, 2], {"contact_spent": 40})


def test_frames_in_flight_are_lost_when_the_link_goes_down(probe):
    text = link('delay = "1s"')
    net, whole = probe(text), scenario_of(text).links[0].first_condition()
    net.send(0, 1)
    net.medium.apply(replace(whole, is_open=False))
    net.medium.apply(whole)
    assert (net.arrivals(1), net.drops()) == ([], {"out_of_range": 1})


@pytest.mark.parametrize("backend", [REAL])
def test_a_plain_link_stays_in_the_kernel_with_its_rate_and_queue(probe):
    net = probe(link('rate = "3kB/s", queue = "5500B"'), ipv6=False)
    for _ in range(30):
        net.send(0, 1)
    seconds = net.now - net.arrivals(1, 30)[0].at
    arrivals = net.arrivals(1)
    assert net.lab_links.emulator_stats() is None
    assert net.drops() == {"queue_full": 30 - len(arrivals)}
    assert 6 <= len(arrivals) <= 7 + 3 * seconds
    assert rate_of(arrivals) <= 3500  # the first frame was sent with no wait


@pytest.mark.parametrize("backend", [REAL])
@pytest.mark.parametrize("keys", ["mtu = 600", 'mtu = 600, delay = "1ms"'])
def test_a_link_has_its_mtu(probe, keys):
    net = probe(link(keys), ipv6=False)
    net.send(0, 1, 614)
    net.send(0, 1, 615)
    net.arrivals(1, 2)
    assert net.lab_links.counters()["a~b"]["frames"] == 3
