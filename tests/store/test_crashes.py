"""A few seeded storms of crashes. `make bench ARGS=storms` runs two hundred."""

import pytest

from ferryd.testbed.virtual.disk import SimDisk
from support.sim.crashes import run_crash_storm
from support.tiers import further


@pytest.mark.parametrize("seed", [0, 1, 3, *further(2, 4, 5)])
def test_through_crashes_nothing_is_lost_or_delivered_twice_and_every_store_empties(seed):
    tally = run_crash_storm(seed)
    assert tally["files"] > 5
    assert tally["crashes"] > 10


@pytest.mark.parametrize("forgotten", ["sync", "sync_folder"])
def test_the_storms_would_catch_a_store_that_did_not_sync(monkeypatch, forgotten):
    monkeypatch.setattr(SimDisk, forgotten, lambda *_: None)
    with pytest.raises((AssertionError, FileNotFoundError)):
        list(map(run_crash_storm, range(6)))
