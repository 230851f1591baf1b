"""Fixtures and command-line options that all tests share."""

import os
import shutil
import signal
from contextlib import closing
from functools import cache

import pytest
from hypothesis import settings

from ferryd.daemon.common.errors import FerryError
from ferryd.testbed.real.netns import check_machine
from support.netns.daemons import BIN, ENVIRONMENT, Net
from support.releases import RELEASES, commands_of
from support.sim.identity import CertifiedWorld
from support.sim.network import World

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# Use one BLAS thread, as the commands do. Idle ones would spin on cores that other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A script's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@cache
def _why_no_namespaces():
    try:
        check_machine()
    except FerryError as error:
        return str(error)
    tools = ("ip", "nstat", "nft", "ping", "iperf3", "setpriv", "unshare")
    if missing := [tool for tool in tools if not shutil.which(tool, path=ENVIRONMENT["PATH"])]:
        return f"{', '.join(missing)} not found; run `make test` as root to install them"
    return None


@pytest.fixture
def namespaces():
    if why := _why_no_namespaces():
        if os.environ.get("CI"):
            pytest.fail(f"CI must run the namespace tests: {why}")
        pytest.skip(why)


@pytest.fixture
def commands(request):
    """The folder of the `ferryd` and `ferry` that are under test."""
    release = request.config.getoption("release")
    return commands_of(release) if release else BIN


@pytest.fixture
def net(namespaces, commands, tmp_path):
    with closing(Net(tmp_path, commands)) as net:
        yield net
    for box in net.boxes:
        assert not box.log_file.exists() or "Traceback" not in box.log, box.log


@pytest.fixture
def world(request):
    return (CertifiedWorld if request.config.getoption("credentials") else World)(seed=1)


@pytest.fixture
def certified():
    """A world whose nodes have credentials."""
    return CertifiedWorld(seed=1)


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the long simulations too")
    parser.addoption(
        "--credentials",
        action="store_true",
        help="give the nodes of every simulated `world` credentials, in place of a shared key",
    )
    parser.addoption(
        "--release",
        choices=RELEASES,
        help="run that release's daemons in place of the working copy's",
    )


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "namespaces" in item.fixturenames:
            item.add_marker(pytest.mark.netns)
        if item.get_closest_marker("long") and not config.getoption("long"):
            item.add_marker(pytest.mark.skip("a long simulation; `make test-all` runs it"))
