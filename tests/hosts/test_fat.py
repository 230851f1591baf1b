"""Delivery to a FAT file system, which cannot hold some names, some dates, or files of 4 GiB."""

import os
import re
from datetime import UTC, datetime
from hashlib import sha256

import pytest

from support.hosts.disks import Disks
from support.hosts.guest import STATE, TIMEOUT
from support.netns.daemons import wait_for

NAMES = ["12:30.log", "why?.txt", "dots...", "dots", "Data.csv", "data.csv", "a:b/inner", "æøå-海"]
FAT_YEARS = {1970: 1980, 2200: 2107}
"""Years outside FAT's range, each with the nearest year that FAT can store."""
TOO_LARGE_BYTES = (1 << 32) + 1


@pytest.mark.parametrize("folder", ["state_dir", "inbox"])
def test_files_with_names_and_dates_that_fat_lacks_all_arrive(net, guest, folder):
    Disks(guest, "vfat", folder).first_boot()
    files = [net.file(name, 1000) for name in NAMES]
    for year in FAT_YEARS:
        files.append(net.file(f"year-{year}", 1000))
        os.utime(files[-1], (datetime(year, 1, 1, tzinfo=UTC).timestamp(),) * 2)

    guest.peer.send(guest, net.folder / "files")
    wait_for(guest.peer.has_receipts, "the receipts", 60)

    digests = [sha256(file.read_bytes()).hexdigest() for file in files]
    assert sorted(guest.inbox().values()) == sorted(digests), guest.inbox()
    for year, nearest in FAT_YEARS.items():
        assert int(guest.run(f"date -u +%Y -r {STATE}/inbox/peer/files/year-{year}")) == nearest


@pytest.mark.usefixtures("large_files")
def test_a_file_too_large_for_fat_is_refused_and_both_ends_say_why(net, guest):
    peer = guest.peer
    peer.tables.append('[store]\nquota = "10GB"')
    peer.write_file()
    peer.restart()
    Disks(guest, "vfat", size=6 << 30).first_boot()
    os.truncate(large := net.file("large", 1), TOO_LARGE_BYTES)
    cause = re.compile(r"too large|larger than|largest|size limit|limit on", re.IGNORECASE)

    peer.send(guest, large)
    peer.send(guest, net.file("small", 1000))

    def transfers():
        return {each["name"]: each for each in peer.transfers()}

    wait_for(lambda: transfers()["small"]["state"] == "delivered", "the small file", TIMEOUT)
    wait_for(lambda: cause.search(transfers()["large"]["reason"] or ""), "the sender's reason", 60)
    assert cause.search(str(guest.status()["problems"]))
    assert list(guest.inbox()) == ["peer/small"]
