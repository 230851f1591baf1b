"""Power cuts on a real kernel lose no file and duplicate none.

Each moment of a transfer is tried with a cut and a file of its own, since syncing a later file
could save an earlier one. The disk is kept from cut to cut, and each check covers all files so far:
disk clusters that a cut has left both free and in use do harm only when a later file takes them.
"""

import time
from hashlib import sha256

import pytest

from support.hosts.disks import FILE_SYSTEMS, Disks
from support.hosts.guest import STATE, TIMEOUT
from support.netns.daemons import wait_for

FILE_BYTES = 400_000
BEFORE_THE_RECEIPT = ["first chunk held", "last chunk held", "file in the inbox"]
SECONDS_AFTER_THE_RECEIPT = [0, 0.1, 0.5, 1, 2, 4, 7, 15, 35]
"""These span ext4's journal commit, every 5 s, and the kernel's writeback, after 30 s."""
EVERY_MOMENT = BEFORE_THE_RECEIPT + SECONDS_AFTER_THE_RECEIPT
SOME_MOMENTS = ["last chunk held", "file in the inbox", 0, 4]
SENDERS_MOMENTS = [
    (method, seconds) for method in ("ferry send", "the outbox") for seconds in (0, 4)
]

each_file_system = pytest.mark.parametrize("kind", FILE_SYSTEMS)
with_and_without_fsck = pytest.mark.parametrize("fsck", [False, True], ids=["unchecked", "fsck"])


class Checks:
    """Compares an inbox with what was sent, and notes each fault at the cut that first shows it."""

    def __init__(self, net, note, *labels):
        self.faults = []
        self._net, self._note, self._labels = net, note, labels
        self._sent = {}

    def new_file(self, sender):
        file = self._net.file(f"cut-{len(self._sent):02}.dat", FILE_BYTES)
        self._sent[f"{sender.name}/{file.name}"] = sha256(file.read_bytes()).hexdigest()
        return file

    def after_cut(self, moment, recover):
        """Check the inbox that `recover` returns once it has rebooted the guest and all is sent."""
        try:
            inbox = recover()
        except AssertionError:
            self._note(*self._labels, moment, "did not recover; no later moment was tried")
            raise
        found = [f"{name} is missing" for name in self._sent if name not in inbox]
        for name, digest in inbox.items():
            if name not in self._sent:
                found.append(f"{name} is one too many")
            elif digest != self._sent[name]:
                found.append(f"{name} is {'empty' if digest == sha256().hexdigest() else 'wrong'}")
        new = [fault for fault in found if fault not in self.faults]
        self.faults += new
        self._note(*self._labels, moment, "; ".join(new) or "whole, once")


def wait_until(moment, guest, file):
    def transfer_has(condition):
        def holds():
            return any(t["name"] == file.name and condition(t) for t in guest.peer.transfers())

        wait_for(holds, f"{file.name}: {moment}", TIMEOUT)

    match moment:
        case "first chunk held":
            transfer_has(lambda transfer: transfer["state"] != "waiting")
        case "last chunk held":
            transfer_has(lambda transfer: transfer["bytes_here"] == 0)
        case "file in the inbox":
            guest.run(f"until [ -e {STATE}/inbox/peer/{file.name} ]; do :; done")
        case seconds:
            transfer_has(lambda transfer: transfer["state"] == "delivered")
            time.sleep(seconds)


@with_and_without_fsck
@pytest.mark.parametrize("folder", ["state_dir", "inbox"])
@each_file_system
def test_a_receiver_that_loses_power_has_each_file_whole_and_once(
    net, guest, note, kind, folder, fsck
):
    checks = Checks(net, note, kind, f"receiver's {folder}", "fsck" if fsck else "no fsck")
    disks = Disks(guest, kind, folder)
    disks.first_boot()

    def recover():
        disks.boot_again(fsck)
        wait_for(guest.peer.has_receipts, "the receipt", TIMEOUT)
        guest.wait_for_link()
        time.sleep(1)  # for the daemon to tidy its store, or to deliver a second copy
        return guest.inbox()

    for moment in SOME_MOMENTS if fsck else EVERY_MOMENT:
        guest.wait_for_link()
        guest.peer.send(guest, file := checks.new_file(guest.peer))
        wait_until(moment, guest, file)
        guest.cut_power()
        if moment in BEFORE_THE_RECEIPT:
            label = f"{moment}, {'receipt back' if guest.peer.has_receipts() else 'no receipt'}"
        else:
            label = f"receipt + {moment} s"
        checks.after_cut(label, recover)
    assert not checks.faults


def submit(method, guest, file):
    """Submit a file, and return as soon as a user could believe that the daemon has it."""
    if method == "ferry send":
        guest.ferry("send", file, "--to", "peer")
    else:
        guest.run(f"""
            mkdir -p {STATE}/outbox/peer; cd {STATE}/outbox/peer
            cp {file} .; sync
            while [ -e {file.name} ]; do sleep 0.01; done
        """)


def has_sent_all(guest):
    waiting = guest.run(f"find {STATE}/outbox -type f")
    return not waiting and all(t["state"] not in ("waiting", "underway") for t in guest.transfers())


@with_and_without_fsck
@each_file_system
def test_a_sender_that_loses_power_delivers_what_it_had_accepted(net, guest, note, kind, fsck):
    checks = Checks(net, note, kind, "sender's state_dir", "fsck" if fsck else "no fsck")
    disks = Disks(guest, kind)
    disks.first_boot()

    def recover():
        guest.peer.set_link(guest, "up")
        disks.boot_again(fsck)
        wait_for(lambda: has_sent_all(guest), "the guest to send all", TIMEOUT)
        return {name: sha256(data).hexdigest() for name, data in guest.peer.inbox().items()}

    for method, seconds in SENDERS_MOMENTS:
        guest.peer.set_link(guest, "down")  # so that the sender's copy is the only one
        submit(method, guest, checks.new_file(guest))
        time.sleep(seconds)
        guest.cut_power()
        checks.after_cut(f"{method} + {seconds} s", recover)
    assert not checks.faults
