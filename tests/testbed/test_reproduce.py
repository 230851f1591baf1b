"""Quick checks for mistakes that `make reproduce` would only show at the end of its hour."""

from pathlib import Path

import pytest

from ferryd.testbed.scenario.read import load
from reproduce import trial
from reproduce.studies import EVERY

PAGE = (Path(__file__).parents[2] / "docs/results.md").read_text()


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("study", EVERY, ids=lambda study: study.name)
def test_each_studys_scenarios_load_and_it_has_its_place_in_the_page(study):
    assert all(load(each.scenario, each.changes).flows for each in study.trials())
    assert PAGE.count(f"<!-- {study.name} -->") == PAGE.count(f"<!-- /{study.name} -->") == 1


def test_what_is_kept_of_a_run_agrees_with_its_summary():
    short = trial.Trial("line", ("duration=8", "warmup=4"))
    trial.run_all([short], jobs=1)
    run = trial.Outcome(short)
    assert run.rates("long", 4)[8] == pytest.approx(run.rate("long"), rel=0.01)
    assert run.delays("long", 4)[8] == pytest.approx(run.delay("long"), rel=0.01)
    assert run.queue("a", 4)[8] == pytest.approx(run.nodes["a"]["queue_mean"], rel=0.01)
    assert max(run.delay_shares().values()) == pytest.approx(1)
