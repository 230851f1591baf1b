"""The family of slow lines, by IP and by serial radio. docs/campaign.md lists every choice."""

from collections.abc import Iterator
from random import Random

from ferryd.daemon.common.units import format_duration
from ferryd.testbed.channel.parameters import PORT_BITS_PER_BYTE
from ferryd.testbed.results.record import Record

from .case import Case, Check, Family, check_delivery
from .deployment import HOUR, MINUTE, Row, log_uniform, size_text, time_text

UNAIDED_BITS_PER_SECOND = (1200, 19_200)
"""The slowest and the fastest IP line on which the nodes are told nothing."""
SLOWEST_BITS_PER_SECOND = 300
"""The slowest line, on which the nodes are told the rate."""
FIRST_FILE_SECONDS = MINUTE
"""The time within which a first small file must cross an IP line on which nothing is set."""
MAX_GARBLED = 1 / 2000
"""The largest share of bytes that a serial line garbles."""
_TURNAROUND_SECONDS = (0.005, 0.3)
"""The shortest and the longest turnaround: from a telemetry modem to a voice radio with a TNC."""
_BAUDS = (1200, 2400, 9600, 19_200, 57_600, 115_200)
"""The speeds of the serial ports."""
_MAX_FILE_BYTES = 150_000
"""The largest file on a serial line. Each 16 ms of a stream is an event, so more would be slow."""
_PATIENCE = 10
"""A serial run lasts this many times what its files need at the line's full rate, and three hours
more. What has not arrived by then is stuck, and not merely slow."""
_NODES: list[Row] = [{"name": ["a", "b"]}]
"""The two ends of every line."""


def draw(seed: int) -> Case:
    rng = Random(f"{seed} slow line")
    turnaround = round(log_uniform(rng, *_TURNAROUND_SECONDS), 3)
    link: Row = {"name": "line", "between": ["a", "b"], "turnaround": turnaround}
    (kind,) = rng.choices(("unaided", "told", "serial"), (2, 1, 3))
    if kind == "serial":
        return _serial(rng, link)
    if kind == "unaided":
        bits = round(log_uniform(rng, *UNAIDED_BITS_PER_SECOND))
    else:
        bits, link["rate_hint"] = SLOWEST_BITS_PER_SECOND, True
    link |= {"duplex": "half", "rate": f"{bits}bit"}
    told = ", rate given" * (kind == "told")
    return Case(
        f"half-duplex IP at {bits} bit/s{told}, turnaround {format_duration(turnaround)}",
        {"duration": "1 h", "skip_idle": False},
        {"node": _NODES, "link": [link], "flow": [_file("first", "a", "b", 100)]},
    )


def _serial(rng: Random, link: Row) -> Case:
    baud, framing = rng.choice(_BAUDS), rng.choice(("stream", "kiss"))
    link |= {"baud": baud, "framing": framing}
    rate, words = baud / PORT_BITS_PER_BYTE, [f"{framing} at {baud} baud"]
    if rng.random() < 0.5:
        bits = round(log_uniform(rng, SLOWEST_BITS_PER_SECOND, rate * 8))
        rate, link["rate"] = bits / 8, f"{bits}bit"
        words.append(f"air {bits} bit/s")
    if framing == "kiss":
        link |= {"mtu": rng.choice((200, 255, 500)), "preamble": round(rng.uniform(0, 0.1), 3)}
    if rng.random() < 0.6:
        share = log_uniform(rng, MAX_GARBLED / 10, MAX_GARBLED)
        link |= {"garbled_bytes": round(share, 6), "lost_bytes": round(share / 4, 6)}
        words.append(f"1 byte in {1 / share:,.0f} garbled")
    if (percent := rng.choice((1, 1, 10, 100, 100))) < 100:
        link["duty_cycle"] = f"{percent}%"
        words.append(f"duty cycle {percent}%")
    rate *= percent / 100
    # With a duty cycle the load is up to two hours' allowance, so that the limit is reached.
    seconds = rng.uniform(0.5, 2) * HOUR if percent < 100 else log_uniform(rng, 10, 10 * MINUTE)
    size = min(rate * seconds, _MAX_FILE_BYTES)
    flows = [_file("first", "a", "b", 100), _file("log", "a", "b", size)]
    flows += [_file("back", "b", "a", size / 4)] * (rng.random() < 0.5)
    faults: list[Row] = []
    at = time_text(rng.uniform(0.1, 1) * size / rate)
    if (chance := rng.random()) < 0.25:
        faults.append({"restart": "a", "at": at})
        words.append("a restart")
    elif chance < 0.5:
        faults.append({"cut": "line", "at": at, "for": time_text(log_uniform(rng, 1, 10 * MINUTE))})
        words.append("unplugged")
    return Case(
        ", ".join([*words, f"turnaround {format_duration(link['turnaround'])}"]),
        {"duration": time_text(_PATIENCE * size / rate + 3 * HOUR), "skip_idle": False},
        {"node": _NODES, "link": [link], "fault": faults, "flow": flows},
    )


def _file(name: str, source: str, sink: str, size: float) -> Row:
    return {"name": name, "kind": "file", "from": source, "to": sink, "size": size_text(size)}


def judge(record: Record) -> Iterator[Check]:
    (link,) = record.scenario.links
    yield check_delivery(record)
    if not (link.serial or link.rate_hint):
        took = record.flows["first"].files.last_arrival
        figure = f"in {format_duration(took)}" if took <= record.seconds else "never came"
        yield Check("first", took <= FIRST_FILE_SECONDS, figure)
    if link.serial and link.serial.duty_cycle < 1:
        share = max(record.links[link.name]["busiest_hour_airtime"].values()) / HOUR
        yield Check("duty", share <= link.serial.duty_cycle, f"{share:.3%} of the busiest hour")


SLOW_LINES = Family(
    "slow-lines",
    count=100,
    tests={
        "delivery": "every file arrives, once",
        "first": "with nothing set, a first 100-byte file arrives within a minute",
        "duty": "no hour exceeds the duty cycle",
    },
    draw=draw,
    judge=judge,
)
