"""The outbox on file systems and processors that the tests of real daemons do not have."""

import errno
import fcntl
import os
import time
from types import SimpleNamespace

import pytest

from ferryd.daemon import config, outbox_scan, unfinished
from ferryd.daemon.dropfolder import DropFolder
from ferryd.daemon.intake import Intake
from ferryd.daemon.keeper import Keeper
from ferryd.store import mounts
from ferryd.store.store import Store
from support.real import wait_for


@pytest.fixture
def outbox(tmp_path):
    (folder := tmp_path / "east").mkdir()
    complaints = {}
    scanner = outbox_scan.Scanner(tmp_path, "west", complaints.__setitem__)

    def finished(now):
        return [place[-1] for _, places in scanner.scan(now) for place in places]

    return SimpleNamespace(folder=folder, complaints=complaints, finished=finished)


def test_a_file_whose_date_cannot_be_read_hides_no_other(outbox, monkeypatch):
    def on_32_bits(name, lstat=os.lstat, **options):
        if name == "a":
            raise OSError(errno.EOVERFLOW, os.strerror(errno.EOVERFLOW))
        return lstat(name, **options)

    for name in "ab":
        (outbox.folder / name).touch()
    monkeypatch.setattr(os, "lstat", on_32_bits)
    assert (outbox.finished(0), outbox.finished(2)) == ([], ["b"])
    assert "32-bit" in outbox.complaints["east", "a"]


def test_more_stuck_files_than_are_watched_hide_no_other_for_good(outbox, monkeypatch):
    monkeypatch.setattr(outbox_scan, "MAX_WATCHED", 2)
    for name in "abcde":
        (outbox.folder / name).touch()
    assert {name for now in range(70) for name in outbox.finished(now)} == set("abcde")
    assert "take turns" in outbox.complaints["east",]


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


def test_a_new_file_that_looks_like_an_earlier_one_is_not_removed_unsent(tmp_path, monkeypatch):
    """FAT numbers its files anew at each mount, and has no time of its own for a change."""
    for module in ("outbox_scan", "dropfolder"):
        monkeypatch.setattr(f"ferryd.daemon.{module}.signature", lambda seen: (seen.st_size, 0))
    monkeypatch.setattr(unfinished, "REST_SECONDS", 0)
    node = config.parse(tmp_path / "a.toml", 'name = "west"\nkey_file = "k"\nstate_dir = "."')
    (path := tmp_path / "outbox/east/log").parent.mkdir(parents=True)
    keeper = Keeper(node)
    for content in ("monday", "friday"):
        path.write_text(content)
        folder = DropFolder(node, Intake(node.settings, keeper, lambda: None))
        wait_for(lambda: not path.exists())
        folder.close()
        time.sleep(0.1)
    assert len(keeper.call(Store.transfers)["transfers"]) == 2
    keeper.close()


def test_a_folder_with_a_temporary_name_is_no_recipient_and_lost_and_found_no_mistake(outbox):
    (outbox.folder.with_name("lost+found")).mkdir()
    (outbox.folder / "a").touch()
    outbox.folder.rename(outbox.folder.with_name("east.tmp"))
    assert (outbox.finished(0), outbox.finished(2), outbox.complaints) == ([], [], {})
