"""Posts and takes mail on simulated hosts, as the daemon does for its clients."""

from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import transfer_id, transfer_text
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store import mail_commands
from ferryd.store.sending.spool import Draft


def post(host, to, topic, *bodies, cargo_class=CargoClass.NORMAL, lifetime=0, key=None):
    """Returns the ids of the messages, or [] if the host has crashed."""
    send_id, labels, drafts = host._rng.randbytes(8), [], []
    manifest = Manifest(host.settings.name, topic.encode(), b"", 0, lifetime=lifetime)
    with host._crash_on_power_cut():
        for number, body in enumerate(bodies if host.store else ()):
            drafts.append(draft := Draft(host.disk, transfer_id(send_id, number)))
            draft.add(body)
            fingerprint = b"%s %d" % (key or send_id, number)
            labels.append(draft.finish_mail(to.settings.name, manifest, fingerprint, cargo_class))
            draft.sync()
        if labels:
            accepted = mail_commands.accept(host.store, host.clock, labels)
            for draft in drafts:
                if draft.transfer not in accepted:  # it repeats an earlier post
                    draft.discard()
            host._store_changed()
            return list(map(transfer_text, accepted))
    return []


def take(host, topic_filter="#", count=10**6):
    """Remove waiting messages from the mailbox, and return their bodies."""
    bodies = []
    while len(bodies) < count and (
        found := mail_commands.take(host.store, host.clock, (), topic_filter).mail
    ):
        bodies.append(found[0].body)
        if mail_commands.take(host.store, host.clock, [found[0].transfer], None).frees_room:
            host._store_changed()
    return bodies


def waiting(host):
    """The number of messages in the mailbox."""
    return host.disk.connect().execute("SELECT count(*) FROM mail").fetchone()[0]


def totals(host, transfer):
    return host.store.totals(host.clock, transfer)
