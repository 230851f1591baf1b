"""The outbox sends what is finished, and status says why anything else stays."""

import resource
import shutil
import time

import pytest

from support.netns.daemons import contents, wait_for

DOWNLOADS = {
    "map.zip": "map.zip.part",  # Firefox, and many others
    "chart.pdf": "chart.Qx3f_a1B.pdf.part",  # Firefox since 97
    "tiles.db": "tiles.db.crdownload",
    "film.mkv": "film.mkv.!qB",
    "photo.raw": "photo.raw.filepart",
    "notes.txt": ".notes.txt.Xa81bQ",
}


@pytest.fixture
def pair(net):
    west, east = net.line(["west", "east"])
    (west.state / "outbox/east").mkdir(parents=True)
    net.start()
    return west, east


def test_a_reserved_name_waits_for_the_content_that_is_written_beside_it(pair):
    west, east = pair
    folder = west.state / "outbox/east"
    for name, work_file in DOWNLOADS.items():
        (folder / work_file).write_text("half")
        (folder / name).touch()
    (folder / "disk.iso.aria2").write_text("progress")
    (folder / "disk.iso").write_bytes(bytes(1000))
    for name in ("empty", "edited", "edited~"):
        (folder / name).touch()
    wait_for(lambda: len(east.inbox()) >= 2)
    time.sleep(1.5)  # for another scan
    assert east.inbox() == {"west/empty": b"", "west/edited": b""}
    assert "map.zip: it is not finished while map.zip.part is" in west.ferry("status").stdout

    for name, work_file in DOWNLOADS.items():
        (folder / work_file).write_text("whole")
        (folder / work_file).rename(folder / name)
    (folder / "disk.iso").write_text("whole")
    (folder / "disk.iso.aria2").unlink()
    wait_for(lambda: len(east.inbox()) == len(DOWNLOADS) + 3)
    assert {east.inbox()[f"west/{name}"] for name in (*DOWNLOADS, "disk.iso")} == {b"whole"}


def test_status_names_the_dot_files_of_a_folder_and_a_file_that_is_held_open(net, pair):
    west, east = pair
    for name in ("data.csv", ".calibration", ".git/config"):
        net.file(f"season/{name}", 10)
    shutil.move(net.folder / "files/season", west.state / "outbox/east")
    with (west.state / "outbox/east/open.csv").open("w"):
        wait_for(east.inbox)
        wait_for(lambda: "open for writing" in str(west.status()["outbox"].get("waiting")))
        output = west.ferry("status").stdout
    assert list(east.inbox()) == ["west/season/data.csv"]
    for line in ("season/.calibration: it stays", "season/.git: it stays", "open.csv: a program"):
        assert f"outbox/east/{line}" in output


def test_a_file_too_large_for_the_senders_own_disk_holds_up_no_other(net, pair):
    west, east = pair
    resource.prlimit(west.daemon.pid, resource.RLIMIT_FSIZE, (2_000_000,) * 2)
    for name, size in (("1-large", 3_000_000), ("2-small", 10)):
        shutil.move(net.file(name, size), west.state / "outbox/east")
    wait_for(lambda: list(east.inbox()) == ["west/2-small"])
    problem = wait_for(lambda: west.problems().get("outbox_stuck"))
    assert problem.startswith("outbox/east/1-large: it cannot be copied into the store: it is too")
    assert list(contents(west.state / "outbox")) == ["east/1-large"]
