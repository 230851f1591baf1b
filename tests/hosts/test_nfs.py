"""The daemon's folders on NFS. The kernel's server and client both run in the guest."""

from hashlib import sha256

import pytest

from support.hosts.guest import STATE, TIMEOUT
from support.netns.daemons import wait_for

SERVE = """
    mount -n -t tmpfs tmpfs /var/lib
    mkdir -p /var/lib/nfs/v4recovery /run/export /run/rpcbind
    touch /var/lib/nfs/{{etab,rmtab}}
    mkfs.ext4 -q {disk}; mount {disk} /run/export; rmdir /run/export/lost+found
    /run/load nfsd; mount -t nfsd nfsd /proc/fs/nfsd
    echo 0 >/proc/sys/fs/leases-enable  # so that the server hands out no delegations
    {{ cat /etc/passwd; echo _rpc:x:64000:65534::/:/bin/false; }} >/run/passwd
    mount -n --bind /run/passwd /etc/passwd
    rpcbind
    exportfs -i -o rw,fsid=0,no_root_squash,no_subtree_check 127.0.0.1:/run/export
    rpc.mountd
    rpc.nfsd --grace-time 10 --lease-time 10
"""
EXPORTS = {"v4": "127.0.0.1:/ -o vers=4.2", "v3": "127.0.0.1:/run/export -o vers=3,nolock"}
DELIVERY_SECONDS = 60


@pytest.mark.parametrize("folder", ["outbox", "inbox", "state_dir"])
@pytest.mark.parametrize("version", EXPORTS)
def test_files_go_both_ways_with_a_folder_on_nfs(net, guest, version, folder):
    disk = guest.add_disk(1 << 28)
    guest.boot()
    guest.run(SERVE.format(disk=disk))
    mount_point = STATE if folder == "state_dir" else f"{STATE}/{folder}"
    guest.run(f"mkdir -p {mount_point}; mount.nfs {EXPORTS[version]} {mount_point}")
    guest.start()
    guest.wait_for_link()
    outgoing, incoming = net.file("outgoing", 300_000), net.file("incoming", 300_000)

    guest.run(f"mkdir -p {STATE}/outbox/peer; cp {outgoing} {STATE}/outbox/peer")
    try:
        wait_for(guest.peer.inbox, "the file from the outbox", DELIVERY_SECONDS)
    finally:  # shown on a failure: the daemon's view, the client's and the server's
        print(guest.status()["outbox"], guest.run(f"ls -lR {STATE}/outbox /run/export", False))
    assert guest.peer.inbox() == {"guest/outgoing": outgoing.read_bytes()}
    wait_for(lambda: not guest.run(f"ls -A {STATE}/outbox/peer"), "an empty outbox", TIMEOUT)

    guest.peer.send(guest, incoming)
    wait_for(guest.peer.has_receipts, "the receipt", DELIVERY_SECONDS)
    assert guest.inbox() == {"peer/incoming": sha256(incoming.read_bytes()).hexdigest()}
    assert guest.status()["problems"] == []
