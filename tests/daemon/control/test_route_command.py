"""Vehicle routes in a mobile's node file, `ferry route`, and the example autopilot."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import node_file
from ferryd.scheduler.mobility.itinerary import Itinerary, Route, Rule
from support.netns.daemons import BIN, run, wait_for

ROOT = Path(__file__).parents[3]
"""The root of the repository."""
MOBILE = 'name = "drone"\nkey_file = "network.key"\nrole = "mobile"\n'
"""The top of a mobile's node file."""
COAST = '[[route]]\nname = "coast"\nstops = ["a", "b"]\nduration = "2s"\n'
"""One vehicle route, to which a test may append keys."""
ROUTES = f"""{COAST}cost = 4
[[route]]
name = "ridge"
stops = ["c"]
duration = "1s"
duty = "10%"
"""
"""Two vehicle routes: coast has a cost, and ridge has a duty (a minimum share of time)."""


def itinerary_of(tmp_path, text):
    (tmp_path / "node.toml").write_text(text)
    return node_file.load(tmp_path / "node.toml").settings.itinerary


def test_every_key_means_what_it_says(tmp_path):
    text = f"""{MOBILE}{COAST}cost = 4.5
    pickup_cost = {{ B = 0.5 }}
    duty = "5 %"
    packets = 30
    [[route]]
    name = "home"
    stops = "a"
    duration = "1h"
    pickup_cost = 2
    [Mobility]
    rule = "Published"
    K = 150
    kappa = 7
    patience = "2 days"
    packets = 100
    """
    coast = Route("coast", ("a", "b"), 2, 4.5, (0, 0.5), 0.05, 30)
    home = Route("home", ("a",), 3600, 0, (2,), 0, 100)
    assert itinerary_of(tmp_path, text) == Itinerary((coast, home), Rule.PUBLISHED, 150, 7, 172800)
    assert itinerary_of(tmp_path, MOBILE) is None


def test_the_manuals_example_loads(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/mobility.md").read_text(), re.DOTALL)[1]
    assert len(itinerary_of(tmp_path, text).routes) > 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MOBILE.replace('"mobile"', '"gateway"') + COAST, "'route' is for a node with role"),
        (MOBILE + "[mobility]\nk = 1", "'mobility' means nothing without a"),
        (MOBILE + "k = 1\n" + COAST, r"'k' is misplaced; put it below a line \[mobility\]"),
        (MOBILE + COAST + COAST.replace("coast", "COAST"), "like an earlier route's"),
        (MOBILE + COAST.replace('"b"', '"Drone"'), "has this node's own name"),
        (MOBILE + COAST.replace('"2s"', "0"), "must be from 10ms"),
        (MOBILE + COAST.replace('stops = ["a", "b"]', ""), r"'route\[1\].stops' is missing"),
        (MOBILE + COAST + "cost = -1", "must be a number from 0"),
        (MOBILE + COAST + "duty = 15", "must be a share"),
        (MOBILE + COAST + "pickup_cost = { c = 1 }", "only this route's stops, and c is none"),
        (MOBILE + ROUTES.replace("cost = 4", "duty = 0.95"), "brings the duties to 105%"),
        (MOBILE + ROUTES + "[mobility]\npatience = 2", "must be at least 3.0 s"),
        (MOBILE + COAST + '[mobility]\nrule = "publish"', "did you mean 'published'"),
        (MOBILE + COAST + '[routing]\nmode = "classic"', 'need mode = "carry"'),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    with pytest.raises(BadInputError, match=message):
        itinerary_of(tmp_path, text)


def test_a_node_with_no_routes_or_no_daemon_says_so(tmp_path):
    file = tmp_path / "node.toml"
    for text, status, message in ((MOBILE, 2, "has no [[route]]"), (MOBILE + COAST, 1, "start it")):
        file.write_text('control = "control.sock"\n' + text)
        result = run("ferry", "route", "-c", file)
        assert (result.returncode, result.stdout) == (status, "")
        assert message in result.stderr


def test_reports_are_checked_answered_and_kept_through_a_kill(net):
    drone = net.box("drone", role="mobile")
    drone.tables.append(ROUTES.replace('s"', 'h"'))
    net.start()

    def route(*options):
        result = drone.ferry("route", "--json", *options)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    assert (route()["route"], route()["reason"]) == ("ridge", "overdue")
    refused = drone.ferry("route", "--done", "rigde")
    assert (refused.returncode, "did you mean 'ridge'?" in refused.stderr) == (2, True)
    with pytest.raises(BadInputError, match="at most one of"):
        control_client.ask(drone.control, "route", done="ridge", start="coast")
    assert route("--done", "Ridge")["trip"]["missed"] == ["c"]
    before = route("--done", "coast", "--trip", "2")
    drone.restart()
    after = route("--done", "coast", "--trip", "2")
    assert (after["trips"], after["spent"], after["route"]) == (2, 4, before["route"])
    deficits = [advice["routes"][1]["deficit_seconds"] for advice in (before, after)]
    assert deficits == pytest.approx([-3600 + 0.1 * 3 * 3600] * 2, abs=30)
    message = drone.ferry("route", "--start", "coast").stdout
    assert message.startswith("Next: coast (a, b; 2.0 h), as the vehicle has set out on it.")
    assert re.search(r"^ridge +0 +0 +0 +0 +10.0% +4\d.\d min ahead", message, re.MULTILINE)
    assert "Route: coast" in drone.ferry("status").stdout
    assert "trip on ridge done after" in drone.log


FLY_SCRIPT = """route=$1; shift
if [ "$route" = coast ] && mkdir "$0.storm"; then exit 1; fi
for stop; do ip link set "to-$stop" up; sleep 0.6; ip link set "to-$stop" down; done
"""
"""The shell script that the autopilot runs for each trip. It brings up the link to each stop in
turn. The first trip on coast fails, as if in a storm."""


def test_the_example_autopilot_gets_files_delivered_through_a_storm_and_a_restart(net):
    drone = net.box("drone", role="mobile")
    drone.tables.append(ROUTES)
    a, _, c = stations = [net.box(name, role="gateway", cluster=name) for name in "abc"]
    for station in stations:
        net.wire(drone, station, up=False)
    net.start(connected=False)
    file = net.file("survey", 500_000)
    a.send(c, file)
    (net.folder / "fly").write_text(FLY_SCRIPT)
    path = f"PATH={BIN}:{os.environ['PATH']}:/usr/sbin:/sbin"
    autopilot = [sys.executable, ROOT / "examples/autopilot.py", "-c", drone.file]
    drone.spawn("env", path, *autopilot, "sh", net.folder / "fly")
    wait_for(lambda: "trip on coast done" in drone.log, "a trip")
    drone.restart()
    wait_for(a.has_receipts, "the receipt", timeout=160)
    assert c.inbox() == {"a/survey": file.read_bytes()}
    assert "trip on coast abandoned" in drone.log
    assert re.search(r"^coast +drone", a.ferry("status").stdout, re.MULTILINE)
