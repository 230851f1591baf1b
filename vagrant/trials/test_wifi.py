"""ferryd's four priorities reach Wi-Fi's four queues, in a real kernel with simulated radios."""

import json
from pathlib import Path

import pytest

from ferryd.scheduler.queueing.access_class import BACKGROUND, BEST_EFFORT, TOS_BYTES, VIDEO, VOICE

CLASSES = {
    VOICE: ("voice", 0, {6, 7}),
    VIDEO: ("video", 1, {4, 5}),
    BEST_EFFORT: ("best effort", 2, {0, 3}),
    BACKGROUND: ("background", 3, {1, 2}),
}
"""For each priority: its name, mac80211's queue number, and its 802.11 traffic identifiers."""


@pytest.fixture(scope="module")
def bursts(west):
    kernel = west.run("uname -r")
    if west.attempt("modinfo mac80211_hwsim").returncode:
        pytest.fail(f"Linux {kernel} has no mac80211_hwsim")
    with Path(__file__).with_name("radios.py").open("rb") as program:
        measured = json.loads(west.run("/opt/ferryd/bin/python -", stdin=program))
    print(f"Linux {kernel}")
    return {(each["sender"], each["version"], each["priority"]): each for each in measured}


@pytest.mark.parametrize("priority", CLASSES)
@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("sender", ["station", "access-point"])
def test_a_priority_reaches_the_queue_of_its_class(bursts, sender, version, priority):
    burst, (name, queue, its_tids) = bursts[sender, version, priority], CLASSES[priority]
    tids, queues = ({int(k): n for k, n in burst[key].items()} for key in ("tids", "queues"))
    print(f"TOS {TOS_BYTES[priority]:#04x}, {name}: frames by TID {tids}, by queue {queues}")

    assert burst["arrived"] == burst["sent"] > 0
    assert sum(tids.get(tid, 0) for tid in its_tids) == sum(tids.values()) >= burst["sent"]
    assert queues.pop(queue, 0) >= burst["sent"]
    assert sum(queues.values()) < burst["sent"] / 4  # the kernel's own, such as IPv6 multicast
