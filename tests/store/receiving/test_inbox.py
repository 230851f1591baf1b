"""How the file names that senders choose become names in the inbox."""

import os

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ferryd.protocol.wire.parcel import Parcel, ParcelKind
from ferryd.store.linux import posix
from support.netns.daemons import contents
from support.stores import whole_file


@pytest.fixture
def east(stores):
    return stores("east")


@pytest.mark.parametrize(
    ("written", "kept"),
    [
        ("Tromsø 観測 ١٢/ -rf *\n.csv", "Tromsø 観測 ١٢/ -rf *\n.csv"),
        ("../../store/store.db", "__/__/store/store.db"),
        ("/etc/passwd", "etc/passwd"),
        ("a/./b//c/", "a/b/c"),
        ("a\0b", "a_b"),
        ("..", "__"),
        ("", "unnamed"),
        ("観" * 200 + ".csv", "観" * 83 + ".csv"),
    ],
    ids=lambda name: ascii(name[:12]),
)
def test_a_name_is_kept_as_far_as_is_safe(east, written, kept):
    east.receive(whole_file(written.encode()))
    assert east.inbox() == {f"west/{kept}": b"data"}


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from([b"/", b"..", b".", b"a", b"\0", b"\xff", b"x" * 254]), max_size=9))
def test_whatever_the_name_one_new_file_appears_in_the_senders_folder(east, tmp_path, parts):
    def everything():
        return {path for path in tmp_path.rglob("*") if path.is_file()}

    east.run_until_idle()
    before = everything()
    east.receive(whole_file(b"".join(parts)))
    (new,) = everything() - before
    assert new.resolve().is_relative_to(east.folder / "inbox/west")


def test_a_sender_whose_own_name_is_a_path_gets_nothing_in(east):
    east.receive(whole_file(b"x", sender="../store"))
    assert (east.inbox(), east.drops) == ({}, {"malformed": 1})


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_nothing_is_overwritten(east, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(posix, "_renameat2", None)
    for number, name in enumerate([b"a.tar.gz"] * 3 + [b"b", b"b/c", b"d/e", b"d", b".x", b".x"]):
        east.receive(whole_file(name, b"%d" % number))
    names = ["a.tar.gz", "a (2).tar.gz", "a (3).tar.gz", "b", "b (2)/c", "d/e", "d (2)"]
    names += [".x", ".x (2)"]
    assert east.inbox() == {f"west/{name}": b"%d" % n for n, name in enumerate(names)}


def test_links_that_are_in_the_inbox_are_not_followed(east, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (folder := east.folder / "inbox/west").mkdir()
    (folder / "door").symlink_to(outside)
    (folder / "file").symlink_to(outside / "target")
    east.receive(whole_file(b"door/x"), whole_file(b"file"))
    assert not contents(outside)
    assert east.inbox().keys() == {"west/door (2)/x", "west/file (2)"}


def test_a_file_keeps_its_time_and_the_non_utf8_bytes_in_its_name(stores, east):
    west = stores("west")
    west.accept("east", {"a": b"1"})
    west.forward(east, "east")
    east.receive(whole_file(b"caf\xe9"))
    assert (east.folder / "inbox/west/a").stat().st_mtime_ns == 10**18
    assert (east.folder / "inbox/west" / os.fsdecode(b"caf\xe9")).exists()


def test_a_file_that_fails_its_digest_never_appears(east):
    chunk = whole_file(b"x")
    east.receive(chunk.with_body(chunk.body[:-1] + b"?"))
    assert not east.inbox()
    assert not contents(east.folder / "store/incoming")
    assert "does not match its digest" in east.messages[0]


def test_a_chunk_that_does_not_fit_its_file_and_an_unknown_control_parcel_do_no_harm(east):
    chunk = whole_file(b"x")
    beyond = Parcel.make(ParcelKind.CHUNK, *chunk[1:4], 7, 4, b"data")
    east.receive(beyond, chunk.with_body(chunk.body + b"more"), Parcel.make(99, *chunk[1:6]))
    assert east.drops == {"malformed": 2}
    east.receive(chunk)
    assert east.inbox() == {"west/x": b"data"}


def test_a_copy_that_comes_after_the_user_has_taken_the_file_is_not_delivered_again(east):
    chunk = whole_file(b"x")
    east.receive(chunk)
    (east.folder / "inbox/west/x").unlink()
    east.close()
    east.open()
    east.receive(chunk)
    assert not east.inbox()


def test_an_inbox_that_takes_nothing_is_reported_at_both_ends_and_tried_again(stores, east):
    west, inbox = stores("west"), east.folder / "inbox"
    inbox.rmdir()
    inbox.write_text("in the way")
    west.accept("east", {"a": b"1"})
    for _ in range(2):
        west.forward(east, "east")
        east.forward(west, "west")
        west.now += 2
    assert "a from west has arrived, but cannot be moved into the inbox" in east.messages[0]
    assert "cannot write to its inbox" in west.store.transfers(0)["transfers"][0]["reason"]

    inbox.unlink()
    east.now += 10
    east.run_until_idle()
    east.forward(west, "west")
    assert (east.inbox(), west.states()) == ({"west/a": b"1"}, {"a": "delivered"})
    assert east.messages[-1] == "all is well again"
