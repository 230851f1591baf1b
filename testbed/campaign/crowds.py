"""The family of crowded channels. docs/campaign.md lists every choice.

All nodes but one are switched on together. Once they have had time to settle, the idle channel is
measured. Then probes begin, and the last node joins.
"""

from collections.abc import Iterator
from random import Random

from ferryd.testbed.results.record import Record

from .case import Case, Check, Family
from .deployment import log_uniform

NODES = (2, 64)
"""The fewest and the most nodes that are switched on together."""
BITS_PER_SECOND = (250e3, 6e6)
"""The slowest and the fastest channel."""
SETTLING_SECONDS = 120.0
"""The time within which a node that is switched on must reach every other."""
MAX_CONTROL_SHARE = 0.03
"""The share of the air below which the control traffic of a settled channel must stay."""
_IDLE_UNTIL = SETTLING_SECONDS + 60
"""The idle channel is measured up to this time, in seconds. The minute straight after settling is
the hardest, since beacons only grow rarer."""
_JOINS_AT = _IDLE_UNTIL + 10
"""When the last node is switched on, in seconds. By then the probes' links are in use."""
_JOINED_BY = _JOINS_AT + SETTLING_SECONDS
"""When the last node must reach every other, and the probes stop, in seconds."""
_DRAIN_SECONDS = 10.0
"""The run's time after the probes stop: a packet's lifetime within a cluster."""
_MAX_PROBES = 3
"""The most flows of probes. Each takes about 1% of the slowest channel."""


def draw(seed: int) -> Case:
    rng = Random(f"{seed} crowd")
    count = int(log_uniform(rng, NODES[0], NODES[1] + 1))
    kbit = round(log_uniform(rng, *BITS_PER_SECOND) / 1000)
    names = f"n{{1..{count}}}"
    probes = []
    for number in range(1, min(count - 1, _MAX_PROBES) + 1):
        source, sink = rng.sample(range(1, count + 1), 2)
        timing = {"interval": 1, "start": round(_IDLE_UNTIL + rng.random(), 3), "stop": _JOINED_BY}
        ends = {"from": f"n{source}", "to": f"n{sink}"}
        probes.append({"name": f"probe{number}", **ends, "size": "100B", **timing})
    return Case(
        f"{count} nodes on {kbit} kbit/s",
        {"duration": _JOINED_BY + _DRAIN_SECONDS, "warmup": SETTLING_SECONDS, "skip_idle": False},
        {
            "node": [{"name": names}, {"name": "late", "start": _JOINS_AT}],
            "channel": [{"name": "air", "nodes": [names, "late"], "rate": f"{kbit}kbit"}],
            "flow": probes,
        },
        checkpoints=(SETTLING_SECONDS, _IDLE_UNTIL, _JOINED_BY),
    )


def judge(record: Record) -> Iterator[Check]:
    settled, idle, joined = (record.checkpoints[at] for at in sorted(record.checkpoints))
    everyone = set(record.nodes)
    for test, checkpoint, nodes in (
        ("reach", settled, everyone - {"late"}),
        ("joining", joined, everyone),
    ):
        missing = sum(len(nodes - checkpoint.reached.get(name, set()) - {name}) for name in nodes)
        yield Check(test, not missing, f"{missing} routes missing")
    airtime = idle.links["air"]["airtime"] - settled.links["air"]["airtime"]
    share = airtime / (_IDLE_UNTIL - SETTLING_SECONDS)
    yield Check("control", share < MAX_CONTROL_SHARE, f"{share:.2%} of the air")
    sent = sum(flow.sent for flow in record.flows.values())
    lost = sent - sum(flow.delivered for flow in record.flows.values())
    yield Check("probes", sent > 0 and not lost, f"{lost} of {sent} lost")


CROWDS = Family(
    "crowds",
    count=12,
    tests={
        "reach": "every node reaches every other within two minutes",
        "control": "control traffic then takes under 3% of the air",
        "joining": "a later node reaches, and is reached by, all within two minutes",
        "probes": "its joining costs the running probes no packet",
    },
    draw=draw,
    judge=judge,
)
