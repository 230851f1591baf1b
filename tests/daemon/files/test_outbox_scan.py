"""The outbox on mocked FAT, network mounts and 32-bit systems, without a real daemon."""

import errno
import fcntl
import os
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from ferryd.daemon.config import node_file
from ferryd.daemon.files import outbox as outbox_module
from ferryd.daemon.files import outbox_scan, unfinished
from ferryd.daemon.files.intake import Intake
from ferryd.daemon.files.outbox import OutboxFolder
from ferryd.daemon.files.store_thread import StoreThread
from ferryd.store.linux import mounts
from ferryd.store.store import Store
from support.netns.daemons import wait_for


@pytest.fixture
def outbox(tmp_path):
    (folder := tmp_path / "east").mkdir()
    problems = {}
    scanner = outbox_scan.Scanner(tmp_path, "west", problems.__setitem__)

    def finished(now):
        return [path[-1] for _, paths in scanner.scan(now) for path in paths]

    return SimpleNamespace(folder=folder, problems=problems, finished=finished)


def test_a_file_whose_date_cannot_be_read_hides_no_other(outbox, monkeypatch):
    def on_32_bits(name, lstat=os.lstat, **options):
        if name == "a":
            raise OSError(errno.EOVERFLOW, os.strerror(errno.EOVERFLOW))
        return lstat(name, **options)

    for name in "ab":
        (outbox.folder / name).touch()
    monkeypatch.setattr(os, "lstat", on_32_bits)
    assert (outbox.finished(0), outbox.finished(2)) == ([], ["b"])
    assert "32-bit" in outbox.problems["east", "a"]


def test_more_stuck_files_than_are_watched_hide_no_other_for_good(outbox, monkeypatch):
    monkeypatch.setattr(outbox_scan, "MAX_WATCHED_FILES", 2)
    for name in "abcde":
        (outbox.folder / name).touch()
    assert {name for now in range(70) for name in outbox.finished(now)} == set("abcde")
    assert "take turns" in outbox.problems["east",]


def test_on_a_network_mount_a_refused_lease_is_no_writer_but_a_local_one_is(outbox, monkeypatch):
    def refuse(*_):
        raise BlockingIOError

    monkeypatch.setattr(mounts, "is_shared", lambda _: True)
    monkeypatch.setattr(fcntl, "fcntl", refuse)
    (path := outbox.folder / "a").touch()
    with path.open() as reader:
        assert not unfinished.has_writer(reader.fileno())
        with path.open("a"):
            assert unfinished.has_writer(reader.fileno())
    assert [outbox.finished(now) for now in (0, 9, 10)] == [[], [], ["a"]]


@pytest.fixture
def take(tmp_path, monkeypatch):
    """A function that runs an outbox until it has removed a file with the given content, and
    returns how many files the store has accepted so far."""
    monkeypatch.setattr(unfinished, "STABLE_SECONDS", 0)
    node = node_file.parse(tmp_path / "a.toml", 'name = "west"\nkey_file = "k"\nstate_dir = "."')
    (path := tmp_path / "outbox/east/log").parent.mkdir(parents=True)
    store_thread = StoreThread(node)

    def take(content, after_start=lambda: None):
        with closing(OutboxFolder(node, Intake(node.settings, store_thread, lambda: None))):
            after_start()
            (draft := tmp_path / "draft").write_text(content)
            os.utime(draft, (0, 0))
            draft.rename(path)
            wait_for(lambda: not path.exists())
        for thread in threading.enumerate():
            if thread.name == outbox_scan.FOLDER:
                thread.join()
        return len(store_thread.call(Store.transfers)["transfers"])

    yield take
    store_thread.close()


def test_on_fat_a_file_that_was_accepted_before_a_crash_is_known_by_its_digest(take, monkeypatch):
    """Every file here has the same name, size and modification time."""
    monkeypatch.setattr(mounts, "renames_atomically", lambda _: False)
    assert [take("monday"), take("monday")] == [1, 2]  # put there again on purpose
    monkeypatch.setattr(Store, "forget_fingerprint", lambda *_: None)  # as if it crashed first
    assert [take("monday"), take("monday"), take("friday")] == [3, 3, 4]


def test_a_scan_that_has_waited_for_a_server_is_followed_by_no_long_pause(take, monkeypatch):
    clock, has_waited, scan = time.monotonic, threading.Event(), outbox_scan.Scanner.scan

    def slow_scan(scanner, now):
        found = scan(scanner, now)
        monkeypatch.setattr(outbox_module, "time", after_an_hour)
        has_waited.set()
        return found

    after_an_hour = SimpleNamespace(monotonic=lambda: clock() + 3600, thread_time=time.thread_time)
    monkeypatch.setattr(outbox_scan.Scanner, "scan", slow_scan)
    assert take("data", after_start=has_waited.wait) == 1


def test_lost_and_found_and_a_folder_with_a_temporary_name_are_skipped_silently(outbox):
    (outbox.folder.with_name("lost+found")).mkdir()
    (outbox.folder / "a").touch()
    outbox.folder.rename(outbox.folder.with_name("east.tmp"))
    assert (outbox.finished(0), outbox.finished(2), outbox.problems) == ([], [], {})
