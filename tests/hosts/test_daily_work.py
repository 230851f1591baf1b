"""Power cuts on a real kernel cost no update of a synced folder, and no message."""

import json
import re
import shutil
import time
from hashlib import sha256

import pytest

from support.folders import append, write
from support.hosts.disks import FILE_SYSTEMS, Disks
from support.hosts.guest import STATE, TIMEOUT
from support.netns.daemons import contents, wait_for

REPLICA = f"{STATE}/synced/peer/logs"
MOMENTS = ["receipt", "first file in place", "folder equal", "folder equal + 7 s"]
"""The last comes after ext4's journal commit, and before the kernel's writeback."""


def digests(guest):
    sums = guest.run(f"cd {REPLICA}; find . -type f -exec sha256sum {{}} +", check=False)
    return {name: digest for digest, name in re.findall(r"^(\w{64})  \./(.*)", sums, re.MULTILINE)}


@pytest.mark.parametrize("kind", FILE_SYSTEMS)
def test_a_receiver_that_loses_power_needs_nothing_sent_again(net, guest, note, kind):
    peer, logs, disks = guest.peer, net.folder / "logs", Disks(guest, kind)
    write(logs / "wind.csv", b"")
    disks.first_boot()
    for number, moment in enumerate(MOMENTS):
        guest.wait_for_link()
        shutil.rmtree(logs / f"{number - 1}", ignore_errors=True)
        write(logs / "latest.txt", net.file("summary", 50_000).read_bytes())
        write(logs / f"{number}/photo.jpg", net.file("photo", 200_000).read_bytes())
        append(logs / "wind.csv", net.file("readings", 200_000).read_bytes())
        wanted = {name: sha256(data).hexdigest() for name, data in contents(logs).items()}

        def is_equal(wanted=wanted):
            return digests(guest) == wanted

        message = peer.client.post("guest", "t", moment)
        accepted = peer.ferry("sync", logs, "--to", "guest", "--delete", "--json")
        (sync,) = json.loads(accepted.stdout)["syncs"]
        assert all(peer.client.wait(each, TIMEOUT) for each in (message, sync["id"]))
        if moment == "first file in place":
            guest.run(f"until [ -e {REPLICA}/{number}/photo.jpg ]; do :; done")
        elif moment != "receipt":
            wait_for(is_equal, "the update", TIMEOUT)
            time.sleep(7 * moment.endswith("7 s"))
        guest.cut_power()
        disks.boot_again(fsck=False)
        wait_for(is_equal, f"the update, after the cut at '{moment}'", 60)
        note(kind, "a synced folder", "no fsck", moment, "equal")
    taken = guest.ferry("listen", "--topic", "t", "--drain").splitlines()
    assert taken == [f"peer t: {moment}" for moment in MOMENTS]


@pytest.mark.parametrize("kind", FILE_SYSTEMS)
def test_a_source_that_loses_power_delivers_what_it_had_accepted(net, guest, note, kind):
    peer, logs, disks = guest.peer, net.folder / "logs", Disks(guest, kind)
    write(logs / "wind.csv", b"")
    disks.first_boot()
    for seconds in (0, 7):
        peer.set_link(guest, "down")  # so that the update is only on the guest's disk
        append(logs / "wind.csv", net.file("readings", 200_000).read_bytes())
        guest.ferry("sync", logs, "--to", "peer")
        time.sleep(seconds)
        guest.cut_power()
        peer.set_link(guest, "up")
        disks.boot_again(fsck=False)
        replica = peer.state / "synced/guest/logs"
        wait_for(lambda copy=replica: contents(copy) == contents(logs), "the update", TIMEOUT)
        note(kind, "a source's state_dir", "no fsck", f"ferry sync + {seconds} s", "equal")
    assert "No change" in guest.ferry("sync", logs, "--to", "peer", "--wait")
