"""A running lab, seen from the code that measures it."""

import os
import signal

import pytest

from ferryd.daemon.errors import FerryError
from ferryd.testbed.real.lab import running
from ferryd.testbed.scenario import read as scenario


def test_asking_a_daemon_that_has_just_died_names_it(namespaces, tmp_path, monkeypatch):
    monkeypatch.setenv("FERRY_LAB_DIR", str(tmp_path))
    file = tmp_path / "alone.toml"
    file.write_text('duration = "1 min"\nnode = [{ name = "one" }]')
    with running(scenario.load(str(file))) as lab:
        (node,) = lab.scenario.nodes
        os.kill(lab._daemons[node].pid, signal.SIGKILL)
        with pytest.raises(FerryError, match="the daemon of one has stopped: exit status -9"):
            lab.status(node)
