"""Runs a few fixed cases of each fuzz target, and checks that the harness can fail a case."""

import pytest

from support.tiers import further

from . import harness
from .targets import NEED_NAMESPACES, TARGETS

_SEEDS = [1, *further(2, 3, 4)]


@pytest.mark.parametrize("seed", _SEEDS)
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in NEED_NAMESPACES])
def test_no_input_makes_a_parser_crash_hang_or_use_too_much_memory(name, seed):
    assert harness.run_case(TARGETS[name], seed)


@pytest.mark.parametrize("name", NEED_NAMESPACES)
def test_no_input_makes_a_real_daemon_crash_hang_or_use_too_much_memory(namespaces, name):
    assert harness.run_case(TARGETS[name], seed=1)


def test_a_case_fails_if_it_hangs_or_uses_too_much_memory(monkeypatch):
    def hangs(_rng, _folder):
        while True:
            pass

    with pytest.raises(AssertionError, match="bytes at once"):
        harness.run_case(lambda *_: bytes(harness.MAX_BYTES), seed=0)
    monkeypatch.setattr(harness, "HANG_SECONDS", 0.01)
    with pytest.raises(harness.HangError):
        harness.run_case(hangs, seed=1)
