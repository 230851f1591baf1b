"""Sticks with real FAT and exFAT, carried between two daemons on one guest."""

import json
import random
import re
from hashlib import file_digest, sha256

import pytest

from support.hosts.disks import FILE_SYSTEMS, Disks
from support.hosts.guest import STATE, _words
from support.netns.daemons import BIN, wait_for

KINDS = ["vfat", "exfat-fuse"]
STICK = "/run/stick"


class Sites:
    """Two nodes that no link joins. The stick is a mapped device, so it can vanish in mid-write."""

    def __init__(self, net, guest, kind, stick_bytes, disk_bytes=1 << 30):
        self._guest, self._system, self._sectors = guest, FILE_SYSTEMS[kind], stick_bytes // 512
        disks = Disks(guest, "ext4", size=disk_bytes)
        self._device = guest.add_disk(stick_bytes)
        guest.boot()
        disks.make()
        disks.mount()
        guest.run(f"{self._system.make} {self._device}; /run/load dm-mod; mkdir {STICK}")
        self.base, self.hut = boxes = [net.box(name) for name in ("base", "hut")]
        for port, box in enumerate(boxes, start=7500):
            del box.settings["address"]
            box.certify()
            paths = {"state_dir": f"{STATE}/{box.name}", "control": f"/run/{box.name}.sock"}
            box.settings |= paths | {"port": port}
            box.tables.append('[store]\nquota = "10GB"')
            box.write_file()
            guest.run(f"""
                {_words(BIN / "ferryd", "-c", box.file)} >>{_words(box.log_file)} 2>&1 &
                until [ -S {paths["control"]} ]; do kill -0 $!; sleep 0.3; done
            """)

    def _line(self, box, *words):
        return _words(BIN / "ferry", words[0], "-c", box.file, *words[1:])

    def run(self, line):
        """Run a line that may take many minutes, and return its output."""
        job = f"(set +e; {line}; echo $? >/run/done) >/run/out 2>/run/err"
        self._guest.run(f"rm -f /run/done; {job} &")
        poll = "for n in $(seq 20); do [ -s /run/done ] || sleep 0.5; done; cat /run/done"
        wait_for(lambda: self._guest.run(poll, check=False).strip().isdigit(), line, 3600)
        return self._guest.run("cat /run/out; grep -qx 0 /run/done || { cat /run/err; false; }")

    def send(self, box, to, file):
        self.run(self._line(box, "send", file, "--to", to.name))

    def plug_in(self):
        self._guest.run(f"""
            dmsetup --noudevsync create stick --table "0 {self._sectors} linear {self._device} 0"
            dmsetup mknodes
            {self._system.mount} /dev/mapper/stick {STICK}
        """)

    _PULL = "dmsetup --noudevsync wipe_table --force --noflush --nolockfs stick"

    def pull(self):
        self._guest.run(f"""
            {self._PULL}
            umount {STICK} || true
            until dmsetup --noudevsync remove stick; do sleep 0.2; done
            blockdev --flushbufs {self._device}
        """)

    def call(self, box):
        """Run `ferry stick`, and pull the stick without unmounting it, as its last line allows."""
        self.plug_in()
        report = json.loads(self.run(self._line(box, "stick", STICK, "--json")))
        self.pull()
        return report

    def interrupt(self, box, requests):
        """Pull the stick once it has had so many more requests. Returns whether that cut a call."""
        self.plug_in()
        count = "read -r r _ _ _ w _ </sys/block/dm-0/stat"
        out = self._guest.run(f"""
            {count}; limit=$((r + w + {requests}))
            {self._line(box, "stick", STICK)} &
            while kill -0 $! 2>/dev/null && {{ {count}; [ $((r + w)) -lt $limit ]; }}; do
                sleep 0.005
            done
            {self._PULL}
            wait $! || true
        """)
        self.pull()
        assert "Traceback" not in out
        return "may be pulled out" not in out

    def inbox(self, box):
        sums = self.run(f"cd {STATE}/{box.name}/inbox; find . -type f -exec sha256sum {{}} +")
        return {name: digest for digest, name in re.findall(r"^(\w{64})  \./(.*)", sums, re.M)}

    def states(self, box):
        listed = json.loads(self.run(self._line(box, "transfers", "--json")))["transfers"]
        return {each["state"] for each in listed}


def digest(file):
    with file.open("rb") as opened:
        return file_digest(opened, sha256).hexdigest()


@pytest.mark.usefixtures("large_files")
@pytest.mark.parametrize("size", [10**9, 2**32 + 10**6], ids=["1 GB", "over 4 GiB"])
@pytest.mark.parametrize("kind", KINDS)
def test_one_walk_delivers_a_large_file_and_the_walk_back_its_receipt(net, guest, kind, size):
    sites = Sites(net, guest, kind, stick_bytes=5 << 30, disk_bytes=12 << 30)
    sites.send(sites.hut, sites.base, file := net.file("season", size))
    assert sites.call(sites.hut)["cargo"][0]["loaded_bytes"] == size
    assert sites.call(sites.base)["arrived"] == 1
    assert sites.call(sites.hut)["receipts"] == 1
    assert (sites.inbox(sites.base), sites.states(sites.hut)) == (
        {"hut/season": digest(file)},
        {"delivered"},
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_stick_that_is_pulled_out_50_times_costs_no_file_and_duplicates_none(
    net, guest, note, kind
):
    sites, rng = Sites(net, guest, kind, stick_bytes=80 << 20), random.Random(kind)
    ends, sent, cuts, calls = [sites.hut, sites.base], {}, 0, 0
    while cuts < 50:
        if calls % 6 == 0:
            file = net.file(f"log{calls}", rng.randrange(1, 12_000_000))
            sites.send(*ends, file)
            sent[f"hut/{file.name}"] = digest(file)
        cuts += sites.interrupt(ends[calls % 2], requests=round(2 ** rng.uniform(0, 8)))
        calls += 1
    for box in ends * 3:
        sites.call(box)
    assert (sites.inbox(sites.base), sites.states(sites.hut)) == (sent, {"delivered"})
    note(kind, "a stick", "no fsck", f"{cuts} pulls in {calls} calls", f"{len(sent)} files, once")
