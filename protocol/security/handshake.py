"""From a greeting and its welcome to a session."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Mode
from ferryd.protocol.wire.codec import (
    MIN_DATAGRAM_BYTES,
    PREAMBLE_BYTES,
    DatagramKind,
    Reader,
    RejectedError,
    preamble,
)

from .identity import BOOT_BYTES, Identity, Keys, Peer
from .noise import DH_BYTES, Initiator, Responder
from .session import INDEX_BYTES, Secrets, Session

# Sender's index for the session, its boot, the receiver's boot, serial, largest datagram.
_HELLO = Struct(f"!{INDEX_BYTES}s{BOOT_BYTES}s{BOOT_BYTES}sQH")
_MODES = {mode.value: mode for mode in Mode}

MAX_HALF_OPEN = 32
"""On one interface, or in one tunnel. The oldest makes way."""
HALF_OPEN_SECONDS = 15.0

ANY_BOOT = bytes(BOOT_BYTES)
"""A tunnel's caller has heard no beacon, so it cannot name the boot that it greets."""


class HandshakeKinds(NamedTuple):
    """The kinds of a handshake's datagrams."""

    greeting: DatagramKind
    welcome: DatagramKind
    session: DatagramKind


BY_RADIO = HandshakeKinds(DatagramKind.GREETING, DatagramKind.WELCOME, DatagramKind.SESSION)
BY_TUNNEL = HandshakeKinds(DatagramKind.CALL, DatagramKind.ANSWER, DatagramKind.PATH)


@dataclass(frozen=True, slots=True)
class Hello:
    """What each side says of itself."""

    peer: Peer
    index: bytes
    serial: int
    datagram_bytes: int
    mode: Mode | None  # None for one that this release does not know
    parameters: bytes  # whatever follows; a tunnel's are here


@dataclass(frozen=True, slots=True)
class Established:
    """A finished handshake."""

    hello: Hello
    session: Session
    asked_at: float  # when we sent our half, which gives a first round-trip time
    secrets: Secrets


@dataclass(frozen=True, slots=True)
class _Initiated:
    peer: NodeId
    noise: Initiator
    asked_at: float
    parameters: bytes


@dataclass(frozen=True, slots=True)
class Greeting:
    """A greeting that is authentic and meant for this boot, but may still be a replay."""

    hello: Hello
    noise: Responder


def _respond(keys: Keys, prologue: bytes, datagram: bytes) -> Responder:
    for key in keys[:-1]:
        with suppress(RejectedError):
            return Responder(key, prologue, datagram[PREAMBLE_BYTES:])
    return Responder(keys[-1], prologue, datagram[PREAMBLE_BYTES:])


def is_authentic_call(keys: Keys, datagram: bytes) -> bool:
    """For a node that only passes it on."""
    if not datagram.startswith(prologue := preamble(DatagramKind.CALL)):
        return False
    try:
        _respond(keys, prologue, datagram)
    except RejectedError:
        return False
    return True


class Handshakes:
    """The unfinished handshakes on one interface, or in one tunnel.

    None of them touches a running session. The greeter's ends with the welcome. The welcomer's
    ends with the first datagram under the new keys, which no replay can produce.
    """

    def __init__(
        self, identity: Identity, datagram_bytes: int, kinds: HandshakeKinds = BY_RADIO
    ) -> None:
        self._identity = identity
        self._kinds = kinds
        self._prologue = preamble(kinds.greeting)
        self._datagram_bytes = datagram_bytes
        self._half_open: dict[bytes, _Initiated | Established] = {}  # by our index, oldest first

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._half_open)

    def __contains__(self, index: bytes) -> bool:
        return index in self._half_open

    def initiate(
        self, now: float, peer: NodeId, boot: bytes, key: bytes, parameters: bytes = b""
    ) -> bytes:
        index = self._identity.random(INDEX_BYTES)
        noise = Initiator(
            key,
            self._prologue,
            self._identity.random(DH_BYTES),
            self._say_hello(index, boot) + parameters,
        )
        self._remember(index, _Initiated(peer, noise, now, parameters))
        return self._prologue + noise.message

    def read_greeting(self, datagram: bytes) -> Greeting:
        noise = _respond(self._identity.keys, self._prologue, datagram)
        return Greeting(self._read_hello(noise.payload), noise)

    def respond(self, now: float, greeting: Greeting, parameters: bytes = b"") -> bytes:
        theirs = greeting.hello
        index = self._identity.random(INDEX_BYTES)
        message, keys = greeting.noise.finish(
            self._identity.random(DH_BYTES), self._say_hello(index, theirs.peer.boot) + parameters
        )
        secrets = Secrets(theirs.index, index, keys)
        self._remember(index, self._establish(now, index, theirs, secrets, asked_at=now))
        return preamble(self._kinds.welcome) + theirs.index + message

    def read_welcome(self, now: float, datagram: bytes) -> Established:
        reader = Reader(datagram[PREAMBLE_BYTES:])
        index = reader.take(INDEX_BYTES)
        initiated = self._half_open.get(index)
        if not isinstance(initiated, _Initiated):
            raise RejectedError(Drop.NO_SESSION)
        payload, keys = initiated.noise.finish(reader.rest())
        theirs = self._read_hello(payload)
        if theirs.peer.id != initiated.peer:
            raise RejectedError(Drop.FORGED)
        return self._establish(
            now, index, theirs, Secrets(index, theirs.index, keys), initiated.asked_at
        )

    def responded(self, index: bytes) -> Established:
        """The session that we offered under this index, which its first datagram will confirm."""
        established = self._half_open.get(index)
        if not isinstance(established, Established):
            raise RejectedError(Drop.NO_SESSION)
        return established

    def settle(self, peer: NodeId) -> None:
        """One handshake with this peer has finished, so the others never will."""
        self._half_open = {
            index: half
            for index, half in self._half_open.items()
            if (half.peer if isinstance(half, _Initiated) else half.hello.peer.id) != peer
        }

    def withdraw(self, is_moot: Callable[[bytes], bool]) -> None:
        """Forget the handshakes in which the greeter gave such terms."""
        self._half_open = {
            index: half
            for index, half in self._half_open.items()
            if not is_moot(
                half.parameters if isinstance(half, _Initiated) else half.hello.parameters
            )
        }

    def clear(self) -> None:
        self._half_open = {}

    def expire(self, now: float) -> None:
        self._half_open = {
            index: half
            for index, half in self._half_open.items()
            if now - half.asked_at < HALF_OPEN_SECONDS
        }

    def _establish(
        self, now: float, index: bytes, theirs: Hello, secrets: Secrets, asked_at: float
    ) -> Established:
        if theirs.index == index:
            raise RejectedError  # it could not be told which of the two keys is whose
        if self._identity.key_log:
            self._identity.key_log(secrets)
        keys, kind = secrets.by_index(), self._kinds.session
        session = Session(now, index, theirs.index, keys[theirs.index], keys[index], kind)
        return Established(theirs, session, asked_at, secrets)

    def _remember(self, index: bytes, half: _Initiated | Established) -> None:
        if len(self._half_open) >= MAX_HALF_OPEN:
            del self._half_open[next(iter(self._half_open))]
        self._half_open[index] = half

    def _say_hello(self, index: bytes, to_boot: bytes) -> bytes:
        us = self._identity.peer
        serial = self._identity.next_serial()
        fields = _HELLO.pack(index, us.boot, to_boot, serial, self._datagram_bytes)
        return fields + us.encode() + bytes([self._identity.mode])

    def _read_hello(self, payload: bytes) -> Hello:
        reader = Reader(payload)
        index, boot, addressee, serial, datagram_bytes = reader.fields(_HELLO)
        is_call = addressee == ANY_BOOT and self._kinds is BY_TUNNEL
        if addressee != self._identity.peer.boot and not is_call:
            raise RejectedError(Drop.REPLAYED)
        if datagram_bytes < MIN_DATAGRAM_BYTES:
            raise RejectedError
        peer = Peer.read(reader, boot)
        mode = _MODES.get(reader.byte()) if reader else Mode.CARRY
        return Hello(peer, index, serial, datagram_bytes, mode, reader.rest())
