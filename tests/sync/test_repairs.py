"""A replica comes back in step, and never goes backward, whatever is lost, wiped or edited."""

import errno
import os
import random
import shutil
import time
from contextlib import contextmanager, suppress

import pytest

from ferryd.sync.formats import report
from ferryd.sync.formats.report import Finding
from ferryd.sync.replica import staging
from ferryd.sync.source import index
from support import contents
from support.folders import Editor, Pair, append, snapshot, write
from support.tiers import further

PHOTO = contents.noise(200_000)


@pytest.fixture
def synced(pair):
    write(pair.source / "log", contents.noise(50_000, 1))
    write(pair.source / "photos/1.jpg", PHOTO)
    pair.sync()
    return pair


def test_a_wiped_replica_gets_everything_once_however_many_updates_were_under_way(synced):
    for _ in range(5):
        append(synced.source / "log", b"a line\n")
        synced.run()
    synced.wipe_base()
    for _ in range(5):
        synced.deliver(1)
    before = synced.sent_bytes
    while synced.reports:
        synced.mailbox.append(synced.reports.popleft())
        synced.run()
    synced.deliver()
    assert synced.is_equal()
    assert 250_000 < synced.sent_bytes - before < 255_000


def test_an_edited_replica_gets_only_what_it_lacks_and_the_edit_is_kept(synced):
    write(synced.replica / "log", b"my notes")
    os.utime(synced.replica / "photos/1.jpg", (1, 1))
    synced.sync()
    assert 50_000 < synced.sync() < 51_000
    assert (synced.is_equal(), synced.kept()) == (True, {("edited", "log"): [b"my notes"]})


@pytest.mark.parametrize("lost", ["an update", "the replica's index"])
def test_a_lost_record_costs_names_and_not_files(synced, lost):
    write(synced.source / "new", b"new")
    synced.run()
    if lost == "an update":
        synced.updates.clear()
    else:
        shutil.rmtree(synced.base / "replicas")
    assert synced.sync() + synced.sync() < 1000
    assert (synced.is_equal(), synced.kept()) == (True, {})


def test_a_listing_that_is_too_long_for_one_report_takes_one_more_round(synced, monkeypatch):
    for module in (report, index):
        monkeypatch.setattr(module, "MAX_ROWS", 4)
    for number in range(12):
        write(synced.source / f"{number}", b"%d" % number)
    synced.sync()
    shutil.rmtree(synced.base / "replicas")
    for number in range(0, 12, 4):
        (synced.replica / f"{number}").unlink()
    assert sum(synced.sync() for _ in range(3)) < 5000
    assert synced.is_equal()


def test_a_damaged_index_at_the_source_is_made_again(synced):
    (file,) = synced.home.glob("*.index")
    file.write_bytes(random.Random(0).randbytes(9000))
    assert "damaged" in synced.run().remarks[0]
    assert synced.deliver()[-1].report[:1] == (Finding.AGREES,)
    assert (synced.is_equal(), synced.kept()) == (True, {})


def test_an_update_from_before_its_sender_was_wiped_does_not_undo_a_later_one(synced):
    write(synced.source / "log", b"older")
    synced.run()
    late = synced.updates.pop()
    shutil.rmtree(synced.home)
    synced.home.mkdir()
    write(synced.source / "log", b"newer")
    time.sleep(0.01)
    synced.sync()
    synced.updates.append(late)
    synced.deliver()
    assert synced.is_equal()
    assert synced.kept()["overtaken", "log"] == [b"older"]


def test_a_wiped_sender_whose_clock_is_years_behind_catches_up(synced, monkeypatch):
    shutil.rmtree(synced.home)
    synced.home.mkdir()
    monkeypatch.setattr(time, "time_ns", lambda: 10**15)
    write(synced.source / "log", b"after the wipe")
    for _ in range(2):
        synced.sync()
    assert synced.is_equal()


def test_a_link_in_the_replica_leads_nothing_out_of_it(synced, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    shutil.rmtree(synced.replica / "photos")
    (synced.replica / "photos").symlink_to(outside)
    write(synced.source / "photos/2.jpg", b"second")
    for _ in range(2):
        synced.sync()
    assert (synced.is_equal(), list(outside.iterdir())) == (True, [])


def test_a_name_that_the_file_system_refuses_holds_up_no_other_file(pair, monkeypatch):
    rename = os.rename

    def like_fat(old, new, **folders):
        if b":" in os.fsencode(new):
            raise OSError(errno.EINVAL, "Invalid argument")
        rename(old, new, **folders)

    monkeypatch.setattr(os, "rename", like_fat)
    for name in ("12:00.csv", "fine"):
        write(pair.source / name, PHOTO)
    pair.sync()
    assert list(snapshot(pair.replica)) == ["fine"]
    assert pair.run().state.trouble == "12:00.csv: the file system refuses its name"
    assert len(pair.updates[0]) < 100


def test_a_full_disk_changes_nothing_until_there_is_room(synced, monkeypatch):
    before = snapshot(synced.replica)
    append(synced.source / "log", b"more")
    synced.run()
    monkeypatch.setattr(staging.posix, "free_bytes", lambda _: 1000)
    with pytest.raises(OSError, match="No space"):
        synced.deliver()
    assert snapshot(synced.replica) == before
    monkeypatch.undo()
    synced.deliver()
    assert synced.is_equal()


class Killed(BaseException):
    pass


@contextmanager
def killed_at(monkeypatch, step):
    """Stop the block dead before its `step`th change to a disk, if it gets that far."""
    steps = iter(range(step, -1, -1))

    def counted(call):
        def guarded(*arguments, **options):
            if not next(steps, 0):
                raise Killed
            return call(*arguments, **options)

        return guarded

    with monkeypatch.context() as patch, suppress(Killed):
        for name in ("rename", "link", "unlink", "mkdir", "rmdir", "fsync", "pwritev", "utime"):
            patch.setattr(os, name, counted(getattr(os, name)))
        yield


def test_a_crash_at_any_step_of_a_rotation_costs_no_resend(tmp_path, monkeypatch):
    for step in range(30):
        (folder := tmp_path / str(step)).mkdir()
        pair = Pair(folder)
        for number in range(3):
            write(pair.source / f"log.{number}", contents.noise(5000, number))
        pair.sync()
        for number in (2, 1, 0):
            (pair.source / f"log.{number}").rename(pair.source / f"log.{number + 1}")
        write(pair.source / "log.0", b"fresh")
        pair.run()
        with killed_at(monkeypatch, step):
            pair.deliver()
        was_killed = bool(pair.updates)
        pair.deliver()
        assert pair.is_equal()
    assert not was_killed


@pytest.mark.parametrize("seed", [*range(6), *further(*range(6, 60))])
def test_any_schedule_of_edits_losses_crashes_and_wipes_ends_equal(pair, monkeypatch, seed):
    rng = random.Random(seed)
    editor, newest = Editor(rng, pair.source), {}
    pair.options, pair.largest = {"mirrors": True}, rng.choice((400_000, 10**9))
    for count in range(60):
        for _ in range(rng.randrange(4)):
            editor.edit()
        editor.versions.add(version := b"%d" % count)
        write(pair.source / "version", version)
        with killed_at(monkeypatch, rng.choice((rng.randrange(6), 999))):
            pair.run(checks=None)
        with killed_at(monkeypatch, rng.choice((rng.randrange(40), 999))):
            pair.deliver(rng.choice((0, 0, 1, 9)))
        files = (
            {n: e[0] for n, e in snapshot(pair.replica).items() if e}
            if pair.replica.is_dir()
            else {}
        )
        assert set(files.values()) <= editor.versions | {b"tampered"}, "a file is half written"
        if files.get("version", b"tampered") != b"tampered":
            assert int(files["version"]) >= newest.get("version", 0), "it has gone backward"
            newest["version"] = int(files["version"])
        match rng.randrange(25):
            case 0:
                pair.wipe_base()
                newest.clear()
            case 1 if pair.updates:
                del pair.updates[rng.randrange(len(pair.updates))]
            case 2:
                pair.updates.rotate()
            case 3:
                pair.reports.clear()
            case 4 if files:
                write(pair.replica / rng.choice(sorted(files)), b"tampered")
            case 5:
                shutil.rmtree(pair.home)
                pair.home.mkdir()
                time.sleep(0.05)  # a real wipe takes longer than the stamps that ran ahead
            case 6 if files:
                (pair.replica / rng.choice(sorted(files))).unlink()
            case number if number > 15:
                pair.answer()
    for _ in range(4):
        pair.sync()
    assert pair.is_equal()
    assert pair.sync() < 100
