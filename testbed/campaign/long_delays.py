"""The family of links with long round trips. docs/campaign.md lists every choice."""

from collections.abc import Iterator
from random import Random

from ferryd.daemon.common.units import format_duration
from ferryd.testbed.results.record import Record

from .case import Case, Check, Family, check_delivery
from .deployment import MINUTE, Row, log_uniform, size_text, time_text

ROUND_TRIP_SECONDS = (1.0, 10.0 * MINUTE)
"""The shortest and the longest round trip, with all jitter."""
BITS_PER_SECOND = (9600, 2e6)
"""The slowest and the fastest link."""
_FILE_BYTES = (100, 200_000)
"""The smallest and the largest file."""
_PATIENCE_ROUND_TRIPS = 300
"""A run lasts this many round trips, ten times what its files need at the link's rate, and ten
minutes more. What has not arrived by then is stuck, and not merely slow."""


def draw(seed: int) -> Case:
    rng = Random(f"{seed} long delay")
    round_trip, bits = log_uniform(rng, *ROUND_TRIP_SECONDS), log_uniform(rng, *BITS_PER_SECOND)
    jitter = rng.uniform(0.01, 0.3) * (rng.random() < 0.6)  # as a share of the one-way delay
    loss = rng.randint(1, 10) * (rng.random() < 0.6)
    link = {
        "name": "far",
        "between": ["a", "b"],
        "rate": f"{bits:.0f}bit",
        "delay": round(round_trip / 2 * (1 - jitter), 3),
        "jitter": round(round_trip / 2 * jitter, 3),
        "loss": f"{loss}%",
    }
    flows: list[Row] = []
    total_bytes = 0.0
    for source, sink in (("a", "b"), ("b", "a"))[: rng.randint(1, 2)]:
        size, count = log_uniform(rng, *_FILE_BYTES), rng.randint(1, 3)
        ends = {"from": source, "to": sink}
        flows.append({"name": source, "kind": "file", **ends, "size": size_text(size)})
        flows[-1]["count"] = count
        total_bytes += size * count
    words = [f"round trip {format_duration(round_trip)}", f"{bits / 1000:.0f} kbit/s"]
    words += [f"{loss}% loss"] * bool(loss) + [f"{jitter:.0%} jitter"] * bool(jitter)
    seconds = _PATIENCE_ROUND_TRIPS * round_trip + 10 * total_bytes * 8 / bits + 10 * MINUTE
    return Case(
        ", ".join(words),
        {"duration": time_text(seconds)},
        {"node": [{"name": ["a", "b"]}], "link": [link], "flow": flows},
    )


def judge(record: Record) -> Iterator[Check]:
    check = check_delivery(record)
    if check.has_passed:
        profile = record.scenario.links[0].profiles[0]
        took = max(flow.files.last_arrival for flow in record.flows.values())
        trips = took / (2 * (profile.delay + profile.jitter))
        check = Check(check.test, True, f"{check.figure}, in {trips:.1f} round trips")
    yield check


LONG_DELAYS = Family(
    "long-delays", count=100, tests={"delivery": "every file arrives, once"}, draw=draw, judge=judge
)
