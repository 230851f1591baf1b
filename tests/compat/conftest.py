"""Fixtures that run each compatibility test against each release."""

import pytest

from support.netns.daemons import BIN
from support.releases import RELEASES, commands_of
from support.tiers import further


@pytest.fixture(params=RELEASES)
def release(request):
    """The version of each release in turn."""
    return request.param


@pytest.fixture(params=["today", *further("itself")])
def subject(request, release):
    """The commands to check against a release's pins: the working copy's, or the release's own.

    The release's own commands prove that the pins are true.
    """
    return BIN if request.param == "today" else commands_of(release)
