"""Copies mail into the store, on the caller's thread: users' messages, and those of synced
folders."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from hashlib import blake2s
from typing import NamedTuple

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.control_client import NoSpaceError
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import TransferId, transfer_id
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store import mail_commands
from ferryd.store.common import error_causes
from ferryd.store.sending.spool import Draft, stream_of
from ferryd.store.store import Store

from .intake import Intake

MAX_STREAMS = 1024
"""The most streams whose send ids are remembered. The least recently used then gets a new one."""
_MAX_NUMBER = 10**9 - 1  # the highest number in a send that an id can be typed with


class Address(NamedTuple):
    """Where mail goes, and how. The mail of one address is a *stream*, and stays in order."""

    recipient: str
    topic: str
    cargo_class: CargoClass = CargoClass.NORMAL
    lifetime: int = 0  # seconds, or 0 for no limit


class Post(NamedTuple):
    size: int
    key: str  # a second post with this key, recipient and topic is taken for a repeat of the first


class Postbox:
    def __init__(self, name: str, intake: Intake) -> None:
        self._name = name
        self._intake = intake
        self._store_thread = intake.store_thread
        self._lock = threading.Lock()
        # A stream's mail shares one send id while the daemon runs, so that it is queued, listed and
        # cancelled like the files of one send. Each value has the last number that was used.
        self._sends: OrderedDict[Address, tuple[bytes, int]] = OrderedDict()

    def post(
        self, address: Address, posts: Sequence[Post], read: Callable[[], Iterator[Iterable[bytes]]]
    ) -> list[TransferId]:
        """Accept all of the posts or none, and return their transfers. Raises NoSpaceError.

        `read` is called once there is room, unless every post is a repeat. It returns the blocks of
        each post's content.
        """
        prefix = node_id(address.recipient) + address.topic.encode() + b"\0"
        prints = [blake2s(prefix + p.key.encode(errors="surrogatepass")).digest() for p in posts]
        if all(earlier := self._store_thread.call(mail_commands.posted, prints)):
            return list(filter(None, earlier))
        with self._room(address, [post.size for post in posts]):
            drafts = [Draft(self._store_thread.disk, each) for each in self._ids(address, posts)]
            accepted: list[TransferId] = []
            try:
                accepted = self._store(address, drafts, prints, read())
            finally:
                for draft in drafts:
                    if draft.transfer not in accepted:
                        draft.discard()
        return accepted

    def _store(
        self,
        address: Address,
        drafts: list[Draft],
        fingerprints: list[bytes],
        contents: Iterator[Iterable[bytes]],
    ) -> list[TransferId]:
        recipient, topic, cargo_class, lifetime = address
        manifest = Manifest(self._name, topic.encode(), b"", time.time_ns(), lifetime=lifetime)
        labels = []
        try:
            for draft, fingerprint, blocks in zip(drafts, fingerprints, contents, strict=True):
                for block in blocks:
                    draft.add(block)
                labels.append(draft.finish_mail(recipient, manifest, fingerprint, cargo_class))
            for draft in drafts:
                draft.sync()
        except (ConnectionError, TimeoutError):  # the client's fault, and not the store's
            raise
        except OSError as error:
            raise FerryError(f"cannot write to the store: {error_causes.explain(error)}") from None
        return self._store_thread.call(mail_commands.accept, labels)

    @contextmanager
    def _room(self, address: Address, sizes: list[int]) -> Iterator[None]:
        recipient, topic, cargo_class, lifetime = address
        stream, call = stream_of(topic.encode(), cargo_class, lifetime), self._store_thread.call
        if why := self._intake.why_never_at_once(1, max(sizes), cargo_class):
            raise FerryError(f"{why}; raise 'quota' under [store]")
        try:
            if why := call(mail_commands.reserve, recipient, stream, sizes, cargo_class):
                raise NoSpaceError(why)
            try:
                yield
            finally:
                call(Store.release, len(sizes), sum(sizes))
        finally:
            self._intake.on_change()

    def _ids(self, address: Address, posts: Sequence[Post]) -> list[TransferId]:
        with self._lock:
            send_id, last = self._sends.pop(address, (b"", _MAX_NUMBER))
            if last + len(posts) > _MAX_NUMBER:
                send_id, last = self._intake.new_send_id(address.recipient), 0
            self._sends[address] = send_id, last + len(posts)
            if len(self._sends) > MAX_STREAMS:
                self._sends.popitem(last=False)
        return [transfer_id(send_id, last + 1 + n) for n in range(len(posts))]
