"""Provokes each released kind of problem in real daemons, and looks for it in their status."""

import pytest

from compat.facts import pinned
from support.netns.daemons import cable, run, wait_for

FULL_DISK = 'mount -t tmpfs -o size=1m full "$0" && cat /dev/zero >"$0/filler"; exec "$@"'


def among_faulty_neighbours(net):
    """Return a node each of whose neighbours is misconfigured or faulty in a different way."""
    hub = net.box("hub")
    faulty = [
        net.box("classic", **{"routing.mode": "classic", "address": "10.88.0.1/16"}),
        net.box("twin", address=f"{hub.ip}/16"),
        net.box("bus", role="mobile"),
        wrong_key := net.box("stranger", key_file="other.key"),
        same_name := net.box("namesake"),
        deaf := net.box("deaf"),
    ]
    for box in faulty:
        net.wire(hub, box)
    run("ferry", "keygen", net.folder / "other.key")
    same_name.settings["name"] = hub.name
    deaf.lose(hub, 100)
    cable(hub, "wan", "192.0.2.1/24", wrong_key, "wan", "192.0.2.2/24")
    wrong_key.tunnel(hub, {"remote": "192.0.2.1"})
    hub.tunnel(wrong_key)
    deaf.state.mkdir()
    deaf.wrapper = ["unshare", "--mount", "sh", "-c", FULL_DISK, deaf.state]
    hub.settings |= {"store.quota": "100kB", "subnets": ["192.168.10.0/24"]}
    hub.sysctl("net.ipv4.ip_forward", 0)
    hub.interfaces.append("absent0")
    return hub


def test_each_released_kind_of_problem_is_still_reported_by_that_name(net, release, subject):
    net.commands = subject
    hub = among_faulty_neighbours(net)
    net.start(connected=False)
    hub.run("ping", "-c1", "-W0.01", "10.77.9.9", check=False)
    for size in (80_000, 8000):
        hub.ferry("send", net.file("filler", size), "--to", "nobody")
    hub.settings["mtu"] = 1300
    hub.reload()
    missing = set(pinned(release, "problem-kinds")) - hub.problems().keys()
    hub.settings["mtu"] = "large"
    hub.reload()

    def all_are_reported():
        missing.difference_update(*(box.problems() for box in net.boxes))
        return not missing

    try:
        wait_for(all_are_reported)
    except AssertionError:
        pytest.fail(f"no node has reported {sorted(missing)}")
