"""The campaign's crowds, slow lines and long delays: what is drawn, and that each test can fail."""

import hashlib
import json
from dataclasses import replace

import pytest

from ferryd.testbed.campaign import families
from ferryd.testbed.campaign.__main__ import main
from ferryd.testbed.campaign.generator import generate
from ferryd.testbed.results.record import Checkpoint
from ferryd.testbed.run import run
from support.scenarios import record_of, scenario_of


def drawn(name, seeds=range(200)):
    family = families.FAMILIES[name]
    return [scenario_of(family.draw(seed).scenario_text(name, seed)) for seed in seeds]


def first_seed(name, words):
    return next(s for s in range(500) if words in f" {families.FAMILIES[name].draw(s).description}")


def played(name, words, *changes):
    """Run the family's first case whose description has these words."""
    seed = first_seed(name, words)
    case = families.FAMILIES[name].draw(seed)
    record = record_of(scenario_of(case.scenario_text(name, seed), *changes))
    record.checkpoints = {seconds: Checkpoint() for seconds in case.checkpoints}
    run(record)
    return record


def failed(name, record):
    return {check.test for check in families.FAMILIES[name].judge(record) if not check.has_passed}


def test_a_deployments_seed_draws_what_it_always_has():
    texts = "".join(generate(seed)[1] for seed in range(20))
    assert hashlib.sha256(texts.encode()).hexdigest()[:16] == "03007c4f03ac7889"


def test_the_cases_are_valid_scenarios_that_span_their_ranges():
    crowds, lines, delays = cases = [drawn(name) for name in families.FAMILIES]
    assert not any(each.warnings for family in cases for each in family)
    sizes = [len(each.nodes) - 1 for each in crowds]
    assert 2 == min(sizes) < 60 < max(sizes) <= 64
    links = [each.links[0] for each in lines]
    unaided = [k.profiles[0].bytes_per_second * 8 for k in links if not (k.serial or k.rate_hint)]
    assert 1200 <= min(unaided) < 1400 < 17_000 < max(unaided) <= 19_200
    assert {k.serial.duty_cycle for k in links if k.serial} == {0.01, 0.1, 1}
    trips = [2 * (p.delay + p.jitter) for each in delays for p in each.links[0].profiles]
    assert 0.99 < min(trips) < 1.5 < 500 < max(trips) < 601


@pytest.mark.parametrize(
    ("change", "tests"),
    [
        ("seed=1", set()),
        ("channel.air.loss=100%", {"reach", "joining", "probes"}),
        ("node.late.start=1h", {"joining"}),
    ],
)
def test_a_crowd_fails_if_its_nodes_do_not_meet(change, tests):
    assert failed("crowds", played("crowds", " 3 nodes", change)) == tests


def test_a_crowd_fails_if_its_channel_is_busy():
    busy = ("flow.probe1.start=0", "flow.probe1.size=1kB", "channel.air.rate=250kbit")
    assert failed("crowds", played("crowds", " 3 nodes", *busy)) == {"control"}


def test_a_slow_line_fails_if_its_first_file_is_late():
    def failed_with(*changes):
        return failed("slow-lines", played("slow-lines", "half-duplex IP at 1", *changes))

    assert failed_with() == set()
    assert failed_with("node.1.start=61") == {"first"}
    assert failed_with("link.line.loss=100%") == {"first", "delivery"}


def test_a_serial_line_fails_if_an_hour_exceeds_its_duty_cycle():
    record = played("slow-lines", "duty cycle 1%")
    assert failed("slow-lines", record) == set()
    (link,) = record.scenario.links
    stricter = replace(link, serial=replace(link.serial, duty_cycle=0.001))
    record.scenario = replace(record.scenario, links=(stricter,))
    assert failed("slow-lines", record) == {"duty"}


def test_the_command_runs_one_family_and_writes_its_cases(tmp_path, capsys):
    seed = str(first_seed("long-delays", "round trip 1."))
    assert (
        main(["--family", "long-delays", "--only", seed, "--write", str(tmp_path), "--json"]) == 0
    )
    document = json.loads(capsys.readouterr().out)
    assert (document["passed"], list(document["families"])) == (True, ["long-delays"])
    assert document["families"]["long-delays"]["shares"] == {"delivery": 1}
    assert scenario_of((tmp_path / f"long-delays-{seed}.toml").read_text()).seed == int(seed)


def test_a_case_that_does_not_finish_fails_the_campaign(monkeypatch, capsys):
    monkeypatch.setattr(families, "play_within", lambda *_: "crashed")
    assert main(["--family", "crowds", "--seed", "7", "--count", "2"]) == 1
    assert "--family crowds --only 7 8" in capsys.readouterr().out
