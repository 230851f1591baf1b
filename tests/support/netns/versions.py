"""Runs a chosen version of ferryd on each box, and checks from the logs that it is running."""

import re
from functools import cache

from support.releases import RELEASES, commands_of

from .daemons import BIN, TIMEOUT, run, wait_for


@cache
def today():
    """The version of the working copy."""
    version = run("ferryd", "--version").stdout.split()[-1]
    assert version not in RELEASES, "raise VERSION, or no log can tell today from the release"
    return version


def commands_for(version):
    return BIN if version == today() else commands_of(version)


def expect_starts(box, *versions):
    """Check that the box's log shows starts of exactly these versions.

    It waits, because a daemon logs its start only after it has begun to answer requests.
    """

    def logged():
        return re.findall(r"ferryd (\S+) started", box.log)

    wait_for(lambda: len(logged()) >= len(versions), f"{box.name} to log its start")
    assert logged() == list(versions), box.log


def start_as(net, default, exceptions=None, *, connected=True):
    """Start each box with the version that `exceptions` gives for it, or else with `default`."""
    versions = dict.fromkeys(net.boxes, default) | (exceptions or {})
    for box, version in versions.items():
        box.commands = commands_for(version)
    net.start(connected)
    for box, version in versions.items():
        expect_starts(box, version)


def upgrade(box, release, stop, while_stopped=lambda: None):
    """Stop the release's daemon with the signal `stop`, and start the new one on its files."""
    box.daemon.send_signal(stop)
    box.daemon.wait(TIMEOUT)
    while_stopped()
    box.commands = BIN
    box.start()
    box.wait_until_ready()
    expect_starts(box, release, today())
