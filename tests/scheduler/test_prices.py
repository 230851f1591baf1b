"""Unit tests of bids, priorities, tolls and the dissertation's rate control."""

import pytest

from ferryd.scheduler.queueing import access_class, admission
from ferryd.scheduler.queueing.admission import Admission
from ferryd.scheduler.queueing.bidding import BidAccount, BidSplit
from ferryd.scheduler.routing.credit import MIN_ROOM, Credit
from ferryd.scheduler.routing.next_hop import is_pushed_back
from ferryd.scheduler.routing.toll import MAX_STRAIN_ROUNDS, Toll

ROUND = 20.0


def test_queue_differences_have_the_published_thresholds():
    differences = [1, 5, 6, 13, 14, 24, 25, 9000]
    assert list(map(access_class.by_difference, differences)) == [3, 3, 2, 2, 1, 1, 0, 0]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_bid_is_ranked_against_the_best_other_bid_at_any_scale(scale):
    ranks = [access_class.by_bid(bid * scale, scale) for bid in (10, 1.1, 0.95, 0.3)]
    assert ranks == [0, 1, 2, 3]
    assert access_class.by_bid(scale, 0) == access_class.BEST_EFFORT


@pytest.mark.parametrize("weights", [(1, 1), (1, 2, 5), (0.001, 0.004), (1e6, 2e5)])
def test_the_highest_bid_first_shares_by_weight(weights):
    sent = {BidAccount(0, weight): 0 for weight in weights}
    for turn in range(8000):
        for account in sent if turn % 10 == 0 else ():
            account.review(turn / 400)
        best = max(sent, key=lambda account: account.value)
        best.spend(turn / 400, 1000)
        sent[best] += 1
    shares = [weight / sum(weights) for weight in weights]
    assert [count / 8000 for count in sent.values()] == pytest.approx(shares, rel=0.05)


def test_the_token_bucket_allows_a_rate_of_weight_divided_by_toll():
    account, sent = BidAccount(0, weight=200), 0
    account.set_toll(0.002)
    for tick in range(6000):
        account.review(tick / 100, burst_seconds=0.5)
        while account.tokens >= 0:
            account.spend(tick / 100, 1000)
            sent += 1000
    assert sent / 60 == pytest.approx(100_000, rel=0.02)


def test_a_split_moves_to_whatever_holds_the_packets_up():
    split = BidSplit()
    split.spread_evenly(hops=4)
    assert split.local_share == pytest.approx(0.25)
    for downstream, local_share in ((True, 0.02), (False, 0.98)):
        for _ in range(100):
            split.shift(0.05, downstream=downstream)
        assert split.local_share == pytest.approx(local_share, abs=0.01)


def test_packets_that_wait_for_the_channel_are_not_blamed_on_the_neighbour():
    used_up = Credit(room=MIN_ROOM + 1, unacked=MIN_ROOM + 1)
    assert is_pushed_back(used_up, link_queue_seconds=0.001)
    assert not is_pushed_back(used_up, link_queue_seconds=0.2)
    assert is_pushed_back(Credit(room=0), link_queue_seconds=0.2)


def rounds_of(toll, offered, capacity=100_000, weight=50, is_full=False):
    """Simulate contact rounds at a queue that can always send. Returns the last rate and backlog.

    `offered` is the source's demand in each round, in bytes a second. The source honours the toll.
    """
    backlog = 0
    for demand in offered:
        began, rate = toll.began_at, min(demand, weight / toll.price if toll.price else demand)
        backlog += rate * ROUND
        sent = min(backlog, capacity * ROUND)
        toll.note_arrived(rate * ROUND)
        toll.note_sent(sent)
        toll.observe(began, backlog, backlog, is_open=True)
        backlog -= sent
        toll.observe(began + sent / capacity, backlog, backlog, is_open=True)
        toll.observe(began + ROUND, backlog, backlog, is_open=True)
        toll.settle(began + ROUND, weight, ROUND, is_full=is_full)
    return rate, backlog


def test_a_toll_holds_a_greedy_source_to_the_capacity_and_clears_the_backlog():
    rate, backlog = rounds_of(Toll(0), [400_000] * 40)
    assert (rate, backlog) == (pytest.approx(100_000, rel=0.03), 0)


def test_a_queue_below_its_capacity_asks_nothing():
    toll = Toll(0)
    assert rounds_of(toll, [85_000] * 10) == (85_000, 0)
    assert (toll.price, toll.extra_wait(0, ROUND)) == (0, 0)


def test_strain_builds_up_to_a_limit_and_wears_off():
    toll = Toll(0)
    rounds_of(toll, [400_000] * 40)
    assert toll.extra_wait(0, ROUND) == MAX_STRAIN_ROUNDS * ROUND
    rounds_of(toll, [10_000] * 25)
    assert (toll.price, toll.extra_wait(0, ROUND)) == (0, 0)


def test_a_saturated_round_corrects_a_capacity_that_was_guessed_from_a_burst():
    toll = Toll(0)
    rounds_of(toll, [1_000], capacity=1e9)
    rounds_of(toll, [200_000], is_full=True)
    assert 50_000 < 50 / toll.price < 100_000


@pytest.mark.parametrize(("weight", "queued"), [(200, 10), (400, 10), (200, 40)])
def test_admission_settles_where_the_marginal_utility_is_the_price_of_the_queue(weight, queued):
    controller, tick = Admission(0), admission.TICK_SECONDS
    admitted = [controller.admit((n + 0.5) * tick, weight, 0.1, queued, 99) for n in range(8000)]
    assert sum(admitted[4000:]) / (4000 * tick) == pytest.approx(weight / 0.1 / queued, rel=0.02)


def test_a_toll_takes_back_no_more_arrivals_than_it_has_counted():
    """A queue stops counting them once its mobile turns out to choose its own routes."""
    toll = Toll(0)
    toll.observe(0, 1000, 0, is_open=True)
    toll.note_sent(2000)
    toll.take_back(1000)
    toll.observe(ROUND, 0, 0, is_open=True)
    toll.settle(ROUND, 1, ROUND)
    assert toll.price == 0
