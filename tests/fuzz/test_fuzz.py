"""The same few cases of each target in every run, and proof that a case can fail."""

import pytest

from fuzz import harness
from fuzz.targets import NEED_NAMESPACES, TARGETS
from support.tiers import further

_SEEDS = [1, *further(2, 3, 4)]


@pytest.mark.parametrize("seed", _SEEDS)
@pytest.mark.parametrize("name", [name for name in TARGETS if name not in NEED_NAMESPACES])
def test_no_input_crashes_hangs_or_swells_a_parser(name, seed):
    assert harness.run_case(TARGETS[name], seed)


@pytest.mark.parametrize("name", NEED_NAMESPACES)
def test_nor_a_real_daemon(namespaces, name):
    assert harness.run_case(TARGETS[name], seed=1)


def test_a_case_fails_if_it_hangs_or_swells(monkeypatch):
    def hangs(_chance, _folder):
        while True:
            pass

    with pytest.raises(AssertionError, match="bytes at once"):
        harness.run_case(lambda *_: bytes(harness.MAX_BYTES), seed=0)
    monkeypatch.setattr(harness, "HANG_SECONDS", 0.01)
    with pytest.raises(harness.HangError):
        harness.run_case(hangs, seed=1)
