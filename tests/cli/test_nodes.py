"""`ferry nodes`, `ferry hosts`, and what status makes of a bus that is away."""

import json
import shutil
import time

import pytest

from ferryd.daemon import VERSION
from support.netns.daemons import wait_for
from support.netns.daily import Station


def seen_by(box):
    return {each["name"]: each for each in json.loads(box.ferry("nodes", "--json").stdout)["nodes"]}


def test_the_base_sees_how_the_hut_is_and_then_that_it_is_silent(net):
    station = Station(net)
    hut, base = station.hut, station.base
    hut.ferry("send", net.file("stuck", 500_000), "--to", "nobody")

    def has_news():
        return any(each.problems == ["files_held"] for each in base.client.nodes())

    station.shuttle.until(has_news, "the hut's problem")
    row = seen_by(base)["hut"]
    assert (row["release"], row["waiting_bytes"]) == (VERSION, pytest.approx(500_000, rel=0.02))
    assert row["disk_free"] == pytest.approx(shutil.disk_usage(net.folder).free, rel=0.5)
    assert "files_held" in base.ferry("nodes").stdout

    hut.kill()
    died_at = time.monotonic()
    station.shuttle.run(2)
    base.kill()
    time.sleep(3)  # which the base's own clock for the store does not count
    base.start()
    base.wait_until_ready()
    silent_for = time.monotonic() - died_at
    assert seen_by(base)["hut"]["last_heard"] > silent_for - 2  # ages travel in whole seconds


def test_a_bus_that_is_away_on_time_is_no_problem(net):
    bus, gateway = net.contact()
    net.start()
    bus.set_link(gateway, "down")
    for box in (bus, gateway):
        wait_for(lambda box=box: not box.neighbours(), "the contact to end")
        assert box.problems() == {}


def test_hosts_prints_each_address_under_a_name_that_resolvers_take(net):
    one, _ = net.line(["hut", "Base"])
    one.settings["name"] = one.name = "hütte"
    net.start()
    assert one.ferry("hosts", "--domain", "ferry.internal").stdout.splitlines() == [
        *(f"{address}\tBase.ferry.internal Base" for address in ("10.77.0.2", "fd77::2")),
        *(f"{ip}\txn--htte-0ra.ferry.internal xn--htte-0ra" for ip in ("10.77.0.1", "fd77::1")),
    ]
