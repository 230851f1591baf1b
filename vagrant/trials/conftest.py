"""Fixtures for the two machines of pair.toml. `make vm-systemd` and `make vm-wifi` boot them."""

from pathlib import Path

import pytest

from ferryd.testbed.vms.machine import connect_to_guests

PROJECT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def west():
    with connect_to_guests(PROJECT, ["west"]) as machines:
        yield machines["west"]


@pytest.fixture(scope="session")
def east():
    with connect_to_guests(PROJECT, ["east"]) as machines:
        yield machines["east"]
