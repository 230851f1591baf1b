"""Gives simulated hosts credentials, as `ferry ca` does."""

from ipaddress import ip_network

from ferryd.protocol.security.keys import PrivateKeys
from ferryd.protocol.security.record import Record
from ferryd.protocol.security.roster import Roster
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.wire.frames import MessageType

from .network import Recorder, World


class Authority:
    def __init__(self, rng):
        self.keys, self.network_key = PrivateKeys(rng.randbytes(32)), rng.randbytes(32)
        self.records = []
        self._rng = rng

    def sign(self, name, keys=None, networks=()):
        self.records.append(Record.issue(self.keys, len(self.records) + 1, name, keys, networks))
        return self.records[-1]

    def issue(self, settings):
        """Return a credential for a node's name, addresses and subnets."""
        keys = PrivateKeys(self._rng.randbytes(32))
        networks = [*(ip_network(each.ip) for each in settings.addresses), *settings.subnets]
        self.sign(settings.name, keys.public, networks)
        return Credential(keys, self.keys.public.signing, self.network_key, Roster(self.records))

    def install(self, host, *shared_keys):
        """Give a running host a new credential, beside any shared keys."""
        host.credential = self.issue(host.settings)
        host.keys = (self.network_key, *shared_keys)
        host.reload()

    def revoke(self, name, at):
        """Revoke a name, and hand the word to a host."""
        self.sign(name)
        self.tell(at)

    def tell(self, host):
        host._wake_node().learn([each.encoded for each in self.records])

    def replace(self, host):
        """Put a machine with an empty disk and a new credential in a host's place."""
        host.wipe()
        host.credential = self.issue(host.settings)
        host.start()


class CertifiedWorld(World):
    """A world in which each new node gets a credential, and so knows all the earlier ones."""

    def __init__(self, seed=0):
        super().__init__(seed)
        self.authority = Authority(self.random)

    def make_host(self, settings, key):
        credential = self.authority.issue(settings)
        return Recorder(self, settings, credential.network_key, credential)


def on_disk(host):
    """Every byte that a host has stored."""
    files = [*host.disk.files("store").values(), *host.disk.files("inbox").values()]
    return b"".join([host.disk.connect().serialize(), *files])


def drops(host):
    """A host's drop counters, by name."""
    return {str(reason): count for reason, count in host.node.drops.items()}


def link_to(host, peer):
    return next(e for e in host.node._neighbours.links() if e.peer.name == peer.settings.name)


def inject(host, peer, parcel):
    """Have a host hand a neighbour a parcel that no honest node would."""
    body = bytes(4) + parcel.envelope.encode() + parcel.data
    host._wake_node()
    link_to(host, peer).send_message(MessageType.CARGO, body)


def tamper(host, change):
    """Pass each parcel that a host's store is about to send through `change`, which may return
    None to drop it. Returns a function that makes the host honest again."""
    finish = host._finish_store_request

    def changed(node, result):
        for lease in list(result.leases):
            if parcel := change(lease.parcel):
                lease.parcel = parcel
            else:
                result.leases.remove(lease)
                host.disk.connect().execute("DELETE FROM parcels WHERE id = ?", (lease.row,))
        finish(node, result)

    host._finish_store_request = changed
    return lambda: delattr(host, "_finish_store_request")
