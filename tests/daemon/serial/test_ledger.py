"""The saved ledger never promises airtime that may have been spent."""

import asyncio
import random

import pytest

from ferryd.daemon.serial import ledger_file
from ferryd.daemon.serial.ledger import QUANTA_PER_ALLOWANCE, SavedLedger
from ferryd.daemon.serial.ledger_file import Moment

PORT, DUTY_CYCLE, ALLOWANCE = "/dev/radio", 0.01, 36.0


class Machine:
    def __init__(self, folder):
        self.folder, self.file = folder, folder / ledger_file.FILE_NAME
        self.boot, self.seconds = "first", 1000.0

    def start(self):
        ledger = SavedLedger(self.folder, lambda: Moment(self.boot, self.seconds))
        self.recalled = ledger.recall(PORT, DUTY_CYCLE)
        return ledger

    def spent_by_the_file(self):
        """What a daemon would be told if it started now."""
        self.start()
        return sum(airtime for _, airtime in self.recalled)

    def send(self, ledger, *airtimes, after_each=lambda: None):
        async def frames():
            saved = asyncio.Event()
            ledger.call_when_saved(saved.set)
            for airtime in airtimes:
                while not ledger.spend(PORT, DUTY_CYCLE, airtime):
                    saved.clear()
                    await saved.wait()
                after_each()
                self.seconds += airtime
            await asyncio.sleep(0.05)  # for a last save

        asyncio.run(frames())


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_a_crash_at_any_frame_loses_no_airtime_and_costs_little(machine, monkeypatch):
    saves, write = [], ledger_file.write
    monkeypatch.setattr(ledger_file, "write", lambda *file: saves.append(write(*file)))
    rng = random.Random(1)
    airtimes, claims = [rng.uniform(0.01, 0.2) for _ in range(300)], []
    ledger = machine.start()
    assert machine.recalled == []
    machine.send(ledger, *airtimes, after_each=lambda: claims.append(machine.spent_by_the_file()))
    for count, claim in enumerate(claims, start=1):
        assert -1e-9 <= claim - sum(airtimes[:count]) <= ALLOWANCE / QUANTA_PER_ALLOWANCE + 0.21
    assert len(saves) <= QUANTA_PER_ALLOWANCE


def test_a_clean_stop_saves_exactly_what_was_spent_and_it_ages_within_one_boot(machine):
    machine.send(ledger := machine.start(), 2.0, 3.0)
    ledger.close()
    machine.seconds += 600
    machine.start()
    assert machine.recalled == [(600, 5)]
    machine.seconds += 3200
    assert machine.spent_by_the_file() == 0


@pytest.mark.parametrize("uptime", [5.0, 1e6])
def test_no_time_is_taken_to_pass_across_a_reboot(machine, uptime):
    machine.send(ledger := machine.start(), 2.0)
    machine.seconds += 100
    ledger.close()
    machine.boot, machine.seconds = "second", uptime
    machine.start()
    assert machine.recalled == [(100, 2)]


def test_a_reserve_counts_from_the_restart_however_old_the_file_is(machine):
    machine.send(machine.start(), 0.1)
    machine.seconds += 86400
    machine.start()
    ((age, airtime),) = machine.recalled
    assert (age, airtime) == (0, pytest.approx(0.1 + ALLOWANCE / QUANTA_PER_ALLOWANCE))


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data.replace(b"2.0", b"1.0")]
)
def test_a_damaged_file_means_that_the_last_hour_was_spent_evenly(machine, damage):
    machine.send(ledger := machine.start(), 2.0)
    ledger.close()
    machine.file.write_bytes(damage(machine.file.read_bytes()))
    assert machine.spent_by_the_file() == pytest.approx(ALLOWANCE)
    assert sum(s for age, s in machine.recalled if age < 1800) == pytest.approx(ALLOWANCE / 2)


def test_so_does_having_no_state_folder_but_only_with_a_duty_cycle():
    ledger = SavedLedger(None)
    assert sum(airtime for _, airtime in ledger.recall(PORT, 0.01)) == pytest.approx(ALLOWANCE)
    assert ledger.recall("/dev/cable", 1.0) == []
    assert ledger.spend(PORT, 0.01, 1.0)


def test_a_disk_that_takes_no_new_file_stops_no_frame_and_spoils_the_old_file(machine):
    machine.send(ledger := machine.start(), 0.5)
    (obstacle := machine.folder / ".airtime.new").mkdir()
    machine.send(ledger, 5.0)
    assert "cannot save" in ledger.trouble
    assert machine.spent_by_the_file() == pytest.approx(ALLOWANCE)
    obstacle.rmdir()
    machine.send(ledger, 6.0)
    assert ledger.trouble is None
    assert 11.5 <= machine.spent_by_the_file() < 20


def test_the_file_stays_small_however_many_frames_and_ports_there_are(machine):
    ledger = machine.start()
    for _ in range(1000):
        machine.seconds += 4.123456789
        for port in range(70):
            ledger.note(f"/{port:0250}", 0.0123456789)
    ledger.close()
    assert machine.file.stat().st_size < ledger_file.MAX_FILE_BYTES * 0.6
