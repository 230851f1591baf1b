"""What travels for each kind of change, and what the replica makes of it."""

import os
import shutil

import pytest

from ferryd.sync.replica.staging import Staging
from ferryd.sync.source import delta
from ferryd.sync.source.source import OtherFolderError, Source
from ferryd.sync.source.update_sender import Options
from support import contents
from support.folders import Pair, append, snapshot, write

LOG = contents.noisy_csv(1_200_000)
PHOTO = contents.noise(1_000_000)


@pytest.fixture
def synced(pair):
    write(pair.source / "log.csv", LOG)
    write(pair.source / "photos/1.jpg", PHOTO)
    pair.sync()
    assert pair.is_equal()
    return pair


def test_files_arrive_with_their_names_times_and_empty_folders(pair):
    for name in ("empty", "a/b/deep", "line\nbreak", os.fsdecode(b"caf\xe9"), "-rf", ".hidden"):
        write(pair.source / name, name.encode(errors="replace") * (name != "empty"))
    (pair.source / "nothing/here").mkdir(parents=True)
    os.utime(pair.source / "empty", ns=(0, 123_456_789))
    pair.sync()
    assert pair.is_equal()


def test_an_append_costs_less_than_its_own_bytes_and_keeps_no_copy(synced):
    append(synced.source / "log.csv", contents.noisy_csv(100_000, seed=1))
    assert synced.sync() < 30_000
    append(synced.source / "log.csv", b"1;2;3\n")
    assert synced.sync() < 200
    assert (synced.is_equal(), synced.kept()) == (True, {})


def test_an_insertion_costs_a_few_segments_and_the_old_version_is_kept(synced):
    write(synced.source / "log.csv", LOG[:600_000] + b"a new line\n" + LOG[600_000:])
    assert synced.sync() < 20_000
    assert (synced.is_equal(), synced.kept()) == (True, {("replaced", "log.csv"): [LOG]})


def test_a_renamed_folder_costs_only_its_names_and_leaves_nothing_behind(synced):
    inode = (synced.replica / "photos/1.jpg").stat().st_ino
    (synced.source / "photos").rename(synced.source / "june")
    assert synced.sync() < 300
    assert (synced.is_equal(), synced.kept()) == (True, {})
    assert (synced.replica / "june/1.jpg").stat().st_ino == inode


def test_rotated_logs_are_built_from_what_the_replica_has(synced):
    for _ in range(3):
        for number in (2, 1, 0):
            if (old := synced.source / f"log.csv{f'.{number}' * bool(number)}").exists():
                old.rename(synced.source / f"log.csv.{number + 1}")
        append(synced.source / "log.csv.1", b"a last line\n")
        write(synced.source / "log.csv", os.urandom(3000))
        assert synced.sync() < 4000
        assert (synced.is_equal(), synced.kept()) == (True, {})


def test_an_unchanged_folder_costs_one_check_and_none_while_that_is_under_way(synced):
    os.utime(synced.source / "log.csv", ns=(0, (synced.source / "log.csv").stat().st_mtime_ns))
    assert [synced.run(checks=None).updates for _ in range(3)] == [1, 0, 0]
    assert len(synced.updates[0]) < 80


def test_a_file_of_equal_segments_is_one_piece_when_only_its_time_changes(pair):
    write(pair.source / "zeros", bytes(3_000_000))
    pair.sync()
    os.utime(pair.source / "zeros", (5, 5))
    pair.run()
    assert [each.files for each in pair.deliver()] == [[]]
    assert pair.is_equal()


def test_a_change_that_keeps_size_and_time_is_found(synced):
    status = (path := synced.source / "log.csv").stat()
    path.write_bytes(LOG[:-1] + b"!")
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    synced.sync()
    assert synced.is_equal()


def test_deletions_are_passed_on_only_on_request_and_then_kept(synced):
    shutil.rmtree(synced.source / "photos")
    write(synced.replica / "notes", b"mine")
    synced.sync()
    assert (synced.replica / "photos/1.jpg").read_bytes() == PHOTO
    synced.sync(mirrors=True, checks=False)
    assert synced.is_equal()
    assert synced.kept() == {("deleted", "photos/1.jpg"): [PHOTO], ("deleted", "notes"): [b"mine"]}


def test_what_has_become_a_link_to_nowhere_is_not_taken_for_deleted(synced, tmp_path):
    before = snapshot(synced.replica)
    for name in ("log.csv", "photos"):
        (synced.source / name).rename(tmp_path / name)
        (synced.source / name).symlink_to(tmp_path / "unmounted" / name)
    write(synced.source / ".ferryd-staging/x", b"")
    outcome = synced.run(mirrors=True)
    synced.deliver()
    assert (outcome.is_complete, len(outcome.remarks), snapshot(synced.replica)) == (
        False,
        3,
        before,
    )


def test_a_source_whose_disk_is_not_mounted_deletes_nothing(synced):
    synced.source.rename(away := synced.source.with_name("away"))
    synced.source.mkdir()
    outcome = synced.run(mirrors=True)
    assert (outcome.updates, "is its disk mounted?" in outcome.remarks[0]) == (0, True)
    assert not outcome.is_complete
    synced.source.rmdir()
    away.rename(synced.source)
    assert synced.sync() < 100


def test_modes_are_no_wider_than_the_originals_and_executable_only_on_request(pair):
    for name, mode in (("private", 0o600), ("script", 0o4750)):
        write(pair.source / name, b"x")
        (pair.source / name).chmod(mode)

    def modes():
        return [(pair.replica / name).stat().st_mode & 0o7777 for name in ("private", "script")]

    pair.sync()
    assert modes() == [0o600, 0o640]
    pair.sync(has_executable_bits=True)
    assert modes() == [0o600, 0o750]


def test_a_file_and_a_folder_may_take_each_others_place(synced):
    (synced.source / "log.csv").unlink()
    write(synced.source / "log.csv/new", b"inside")
    shutil.rmtree(synced.source / "photos")
    write(synced.source / "photos", b"a file")
    synced.sync()
    assert synced.is_equal()
    assert sorted(synced.kept().values()) == sorted([[LOG], [PHOTO]])


def test_links_to_files_are_followed_and_other_oddities_are_named(pair):
    write(pair.source / "real", b"data")
    (pair.source / "alias").symlink_to("real")
    (pair.source / "loop").symlink_to(".")
    os.mkfifo(pair.source / "pipe")
    outcome = pair.run()
    pair.deliver()
    assert ([each.split()[0] for each in outcome.remarks], outcome.is_complete) == (
        ["loop", "pipe"],
        True,
    )
    assert {name: each[0] for name, each in snapshot(pair.replica).items()} == dict.fromkeys(
        ("alias", "real"), b"data"
    )


def test_a_dry_run_tells_what_would_go_and_changes_nothing(synced):
    append(synced.source / "log.csv", b"more\n")
    assert [synced.run(is_dry_run=True).changes for _ in range(2)] == [1, 1]
    assert not synced.updates
    synced.sync()
    assert synced.is_equal()


def test_waiting_appends_are_applied_with_one_copy(synced, monkeypatch):
    for hour in range(30):
        append(synced.source / "log.csv", b"%d\n" % hour)
        write(synced.source / f"hour/{hour}", b"new")
        synced.run()
    builds, build = [], Staging.build
    monkeypatch.setattr(
        Staging,
        "build",
        lambda s, step, **k: builds.append(step.change.entry.path) or build(s, step, **k),
    )
    synced.deliver()
    assert (synced.is_equal(), builds.count(b"log.csv")) == (True, 1)


def test_a_large_folder_takes_several_updates_and_a_file_beyond_the_quota_is_left_out(pair):
    pair.largest = 160_000
    for number in range(50):
        write(pair.source / f"{number}", contents.noise(3000, number))
    write(pair.source / "huge", PHOTO)
    outcome = pair.run()
    assert (outcome.is_complete, "'quota'" in outcome.remarks[0]) == (False, True)
    assert 5 < len(pair.updates) < 30
    assert max(map(len, pair.updates)) < pair.largest
    pair.deliver()
    (pair.source / "huge").unlink()
    assert pair.is_equal()


def test_a_file_that_is_rewritten_while_it_is_read_is_never_sent_as_a_mixture(synced, monkeypatch):
    encode, path = delta.encode, synced.source / "log.csv"

    def rewritten_meanwhile(*arguments):
        found = encode(*arguments)
        if arguments[1] != len(PHOTO):
            path.write_bytes(os.urandom(50_000))
        return found

    append(path, b"more")
    monkeypatch.setattr(delta, "encode", rewritten_meanwhile)
    assert "keeps changing" in synced.run().remarks[0]
    synced.deliver()
    assert (synced.replica / "log.csv").read_bytes() == LOG
    monkeypatch.undo()
    synced.sync()
    assert synced.is_equal()


def test_a_file_that_grows_huge_gets_larger_segments_and_many_edits_still_fit(synced, monkeypatch):
    monkeypatch.setattr(delta, "MAX_SEGMENTS", 16)
    monkeypatch.setattr(delta, "MAX_FILE_PIECES", 3)
    for _ in range(2):
        append(synced.source / "log.csv", b"more\n")
        assert synced.sync() < 200
    write(
        synced.source / "log.csv",
        b"!".join(LOG[at : at + 200_000] for at in range(0, len(LOG), 200_000)),
    )
    synced.sync()
    assert synced.is_equal()


def test_only_replaced_versions_are_pruned_and_the_oldest_first(tmp_path):
    pair = Pair(tmp_path, old_versions_bytes=50_000)
    write(pair.source / "gone", b"precious")
    versions = [contents.noise(10_000, seed) for seed in range(9)]
    for content in versions:
        write(pair.source / "latest.jpg", content)
        pair.sync(mirrors=True)
        pair.replicas.kept.prune()
        (pair.source / "gone").unlink(missing_ok=True)
    kept = pair.kept()
    assert kept["deleted", "gone"] == [b"precious"]
    assert kept["replaced", "latest.jpg"] == versions[-4:-1]


def test_two_folders_may_not_share_a_name(synced):
    (other := synced.home / "elsewhere/logs").mkdir(parents=True)
    with pytest.raises(OtherFolderError):
        Source(synced.home, other, b"logs", "BASE", Options()).run(synced, checks=True)
