"""Puts verified mail into the mailbox, or holds it back while its topic has no room.

Held mail gets no receipt. So it stays open at its sender, who is in the end refused further posts.
"""

from contextlib import suppress
from enum import Enum, auto
from hashlib import sha256

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import MailReceived
from ferryd.protocol.wire.mail import MAX_MESSAGE_BYTES, UPDATE_PREFIX
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import TransferId
from ferryd.store.common.problems import ProblemKind
from ferryd.store.context import Context

from .incoming import IncomingFiles, Stage
from .mailbox import Mailbox
from .partial import PartialFile, path_of

FULL_TEXT = "waits, since its mailbox is full; start a listener, or raise 'mailbox' under [store]"
"""What status and the log say of mail that is held back."""


class Outcome(Enum):
    DELIVERED = auto()
    HELD = auto()
    DROPPED = auto()  # for good: its lifetime is over, or it is larger than any message
    LOST = auto()  # its file can no longer be read


class MailDelivery:
    def __init__(self, context: Context, incoming: IncomingFiles, mailbox: Mailbox) -> None:
        self.held: set[TransferId] = set()  # at most one for each of a sender's streams
        self._context = context
        self._incoming = incoming
        self._mailbox = mailbox
        self._tried_revision = mailbox.revision

    @property
    def may_have_room(self) -> bool:
        return bool(self.held) and self._tried_revision != self._mailbox.revision

    def retry_held(self) -> None:
        for transfer in sorted(self.held) if self.may_have_room else ():
            self._incoming.set_stage(transfer, Stage.MOVING)
        self._tried_revision = self._mailbox.revision

    def deliver(self, file: PartialFile, manifest: Manifest) -> Outcome:
        context, transfer, topic = self._context, file.transfer, manifest.name
        cargo_class = self._incoming.cargo_class(transfer)
        is_update = topic.startswith(UPDATE_PREFIX)
        expires_at = self._incoming.expires_at(transfer)
        is_expired = expires_at is not None and expires_at <= context.database.clock
        if is_expired or (file.original_bytes > MAX_MESSAGE_BYTES and not is_update):
            context.effects.drop(Drop.EXPIRED if is_expired else Drop.UNSUPPORTED)
            return Outcome.DROPPED
        if not self._mailbox.has_room(topic, file.original_bytes, cargo_class):
            self.held.add(transfer)
            self._incoming.set_stage(transfer, Stage.HELD)
            context.problems.add(ProblemKind.MAILBOX_FULL, transfer, manifest.subject(), FULL_TEXT)
            return Outcome.HELD
        body = None
        if not is_update:
            with suppress(FileNotFoundError):
                body = context.reader.read(file.original_path, 0, file.original_bytes)
            if body is None or not manifest.is_digest_of(sha256(body).digest()):
                return Outcome.LOST
        elif file.is_compressed:
            context.disk.remove(path_of(transfer))
        self._mailbox.add(file, manifest, body, cargo_class, expires_at)
        context.effects.emit(MailReceived(manifest.sender, topic, file.original_bytes))
        return Outcome.DELIVERED
