"""The control socket's command `post`, which hands in messages. See docs/control-protocol.md."""

import os
import socket
from collections.abc import Iterator
from functools import partial

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_size
from ferryd.daemon.config.node_file import check_recipient
from ferryd.daemon.control_client import MAX_POSTS, Conversation, Document, encode
from ferryd.daemon.files.posting import Address, Post, Postbox
from ferryd.protocol.common.names import node_id
from ferryd.protocol.node import Node
from ferryd.protocol.wire import mail
from ferryd.protocol.wire.envelope import MAX_LIFETIME
from ferryd.protocol.wire.parcel import transfer_text
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .request import cargo_class, checked, field

SILENCE_SECONDS = 30.0
"""How long a client may pause within its messages. Meanwhile it holds room in the store."""
_BLOCK_BYTES = 1 << 20
"""The size of each read. Larger reads need fewer system calls, but more memory."""


class PostCommand:
    def __init__(self, name: str, node: Node, postbox: Postbox) -> None:
        self._name = name
        self._node = node
        self._postbox = postbox

    async def post(self, request: Document) -> Conversation:
        recipient = check_recipient(field(request, "to", str), self._name)
        topic = checked("topic", mail.check_topic, field(request, "topic", str))
        if (lifetime := field(request, "lifetime", int, 0)) > MAX_LIFETIME:
            raise BadInputError("the lifetime must be under 136 years")
        posts = list(map(_read_post, field(request, "messages", list)))
        if not 0 < len(posts) <= MAX_POSTS:
            raise BadInputError(f"post from 1 to {MAX_POSTS} messages at a time")
        largest = max(post.size for post in posts)
        if largest > mail.MAX_MESSAGE_BYTES and not topic.startswith(mail.UPDATE_PREFIX):
            raise BadInputError(
                f"a message may have 1 MiB, and not {format_size(largest)}; use `ferry send`"
            )
        address = Address(recipient, topic, cargo_class(request), int(lifetime))
        run = partial(self._run, address, posts, is_known=self._node.knows(node_id(recipient)))
        return Conversation(run, is_urgent=address.cargo_class is CargoClass.URGENT)

    def _run(
        self, address: Address, posts: list[Post], connection: socket.socket, *, is_known: bool
    ) -> None:
        def read() -> Iterator[Iterator[bytes]]:
            connection.sendall(encode({"version": 1, "ready": True}))
            return (_blocks(connection, post.size) for post in posts)

        connection.settimeout(SILENCE_SECONDS)
        ids = list(map(transfer_text, self._postbox.post(address, posts, read)))
        connection.sendall(encode({"version": 1, "ids": ids, "known": is_known}))


def _read_post(entry: object) -> Post:
    if not isinstance(entry, dict):
        raise BadInputError("the request needs a proper 'messages'")
    return Post(field(entry, "bytes", int), field(entry, "key", str, "") or os.urandom(16).hex())


def _blocks(connection: socket.socket, size: int) -> Iterator[bytes]:
    while size:
        if not (block := connection.recv(min(size, _BLOCK_BYTES))):
            raise ConnectionAbortedError
        size -= len(block)
        yield block
