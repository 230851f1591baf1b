"""The walkthrough's commands, as they are printed, lead to hourly logs, an alarm and a script."""

import re
import subprocess

from support.netns.daemons import BIN, Shuttle, lan
from support.netns.machine import Machine
from support.releases import ROOT

BLOCKS = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/walkthrough.md").read_text(), re.DOTALL)


class Radio:
    """Stands for the bus in a `Shuttle`: puts a site's `wlan0` in range of the bus's, or out of
    it."""

    def __init__(self, net, bus, sites):
        self._switch = lan(net, *((each.box, "wlan0") for each in (*sites, bus)))
        self._ports = {site: f"port{number}" for number, site in enumerate(sites)}
        for site in sites:
            self.set_link(site, "down")

    def set_link(self, site, state):
        self._switch.namespace.set_link(self._ports[site], state=state)


def test_the_walkthrough_works(net):
    machines = {name: Machine(net.box(name), net.folder) for name in ("hut", "base", "bus")}
    hut, base, bus = machines.values()
    shuttle = Shuttle(Radio(net, bus, [base, hut]), [base, hut], stay=1.5)
    install, *steps = BLOCKS
    assert install in (ROOT / "README.md").read_text().replace(
        "    # the service, its user, manual pages and completion", ""
    )

    def run_next(typed=""):
        block = steps.pop(0)
        return machines[re.match(r"# on (\w+)", block)[1]].sh(block, typed)

    _, *credentials = re.split("(?m)^(?=# )", run_next())
    for each in credentials:
        run_next(typed=each)
    for _ in range(3):  # the logs, the script and the alarm
        run_next()
    counts = base.root / "var/lib/ferry-listen/counts.txt"

    def has_counted(lines):
        return counts.exists() and counts.read_text().endswith(f"hut logs/wind.csv {lines}\n")

    shuttle.until(lambda: has_counted(1), "the first hour")
    cron_line = (hut.root / "etc/cron.d/ferry-logs").read_text()
    hourly = cron_line.removeprefix("0 * * * * root /usr/local/bin/")
    hut.sh(f"echo 5.0 >> /var/lib/station/logs/wind.csv; {hourly}")
    shuttle.until(lambda: has_counted(2), "the second hour")
    assert run_next() == "hut alarms: pump 2 has stopped\n"
    overview = run_next()
    assert re.search(r"^hut +gateway", overview, re.MULTILINE)
    assert ("synced/hut/logs/wind.csv" in overview, steps) == (True, [])


def test_the_example_unit_is_valid(tmp_path):
    text = (ROOT / "examples/ferry-listen.service").read_text()
    (unit := tmp_path / "ferry-listen.service").write_text(text.replace("/usr/local/bin", str(BIN)))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (result.returncode, unit.name in result.stderr) == (0, False), result.stderr
