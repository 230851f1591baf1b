"""The log's summaries of drops, and the JSON names and data of events."""

import logging
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

from ferryd.daemon.telemetry.event_names import event_data, event_name
from ferryd.daemon.telemetry.log import DropSummary, log
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event, OtherMode
from ferryd.protocol.common.settings import Mode

NOT_IN_JSON = {"moved", "advice", "trip"}
"""Event fields that hold records. They appear only in the message, and not in `data`."""


@pytest.fixture
def logged(caplog):
    """A function that counts `drops_at(second)` in each of 400 seconds, and returns the log as
    (second, level, line)."""
    caplog.set_level(logging.INFO, log.name)

    def run(drops_at):
        totals, lines = Counter(), []
        summary = DropSummary(totals, log.log)
        for second in range(400):
            totals.update(drops_at(second))
            summary.poll(second)
            lines += [(second, record.levelname, record.message) for record in caplog.records]
            caplog.clear()
        return lines

    return run


def test_drops_are_summed_by_reason_and_logged_soon(logged):
    lines = logged(lambda second: {Drop.EXPIRED: 2, Drop.QUEUE_FULL: 1500} if second == 5 else {})
    assert lines == [(6, "WARNING", "dropped 1,500 queue_full, 2 expired")]


def test_drops_that_continue_are_logged_less_and_less_often_and_none_is_left_out(logged):
    lines = logged(lambda second: [Drop.EXPIRED] * (second < 300))
    assert len(lines) < 12
    assert sum(int(line.split()[1]) for _, _, line in lines) == 300


def test_routine_drops_wait_a_minute_but_hold_up_no_others(logged):
    drops = {0: [Drop.DUPLICATE], 100: [Drop.DUPLICATE], 110: [Drop.EXPIRED] * 2}
    assert logged(lambda second: drops.get(second, [])) == [
        (60, "INFO", "dropped 1 duplicate"),
        (111, "WARNING", "dropped 2 expired, 1 duplicate"),
    ]


def test_the_manual_explains_every_reason():
    manual = (Path(__file__).parents[3] / "docs/operating.md").read_text()
    assert [reason for reason in Drop if f"| `{reason}` |" not in manual] == []


def test_each_event_has_a_json_name_of_its_own():
    names = [event_name(object.__new__(kind)) for kind in get_args(Event)]
    assert len(set(names)) == len(names)


@pytest.mark.parametrize("kind", get_args(Event), ids=lambda kind: kind.__name__)
def test_an_events_data_has_each_plain_field_once_and_in_order(kind):
    names = [field.name for field in fields(kind)]
    data = event_data(kind(*names))  # each field holds its own name
    assert list(data.values()) == [name for name in names if name not in NOT_IN_JSON]


def test_an_enum_is_logged_by_its_name_and_an_unknown_one_as_null():
    known, unknown = (OtherMode("east", theirs, Mode.TWO_SCALE) for theirs in (Mode.CARRY, None))
    assert event_data(known) == {"peer": "east", "theirs": "carry", "ours": "two-scale"}
    assert event_data(unknown) == {"peer": "east", "theirs": None, "ours": "two-scale"}
