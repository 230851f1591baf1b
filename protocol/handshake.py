"""From a greeting and its welcome to a session."""

from collections.abc import Iterator
from dataclasses import dataclass
from struct import Struct

from .events import Drop
from .identity import BOOT_BYTES, Identity, Peer
from .names import NodeId
from .noise import DH_BYTES, Initiator, Responder
from .session import INDEX_BYTES, Session
from .settings import Mode
from .wire import MIN_DATAGRAM_BYTES, OPENING_BYTES, Kind, Reader, RejectedError, opening

# Sender's index for the session, its boot, the receiver's boot, serial, largest datagram.
_HELLO = Struct(f"!{INDEX_BYTES}s{BOOT_BYTES}s{BOOT_BYTES}sQH")
_PROLOGUE = opening(Kind.GREETING)
_MODES = {mode.value: mode for mode in Mode}

MAX_UNFINISHED = 32
"""On one interface. The oldest makes way."""
UNFINISHED_SECONDS = 15.0


@dataclass(frozen=True, slots=True)
class Hello:
    """What each side says of itself."""

    peer: Peer
    index: bytes
    serial: int
    datagram_bytes: int
    mode: Mode | None  # None for one that this release does not know


@dataclass(frozen=True, slots=True)
class Agreement:
    """A finished handshake."""

    hello: Hello
    session: Session
    asked_at: float  # when we sent our half, which gives a first round-trip time


@dataclass(frozen=True, slots=True)
class _Greeted:
    peer: NodeId
    noise: Initiator
    asked_at: float


@dataclass(frozen=True, slots=True)
class Greeting:
    """A greeting that is authentic and meant for this boot, but may still be a replay."""

    hello: Hello
    noise: Responder


class Handshakes:
    """The unfinished handshakes on one interface.

    None of them touches a running session. The greeter's ends with the welcome. The welcomer's
    ends with the first datagram under the new keys, which no replay can produce.
    """

    def __init__(self, identity: Identity, datagram_bytes: int) -> None:
        self._identity = identity
        self._datagram_bytes = datagram_bytes
        self._unfinished: dict[bytes, _Greeted | Agreement] = {}  # by our index, oldest first

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._unfinished)

    def greet(self, now: float, peer: Peer) -> bytes:
        index = self._identity.random(INDEX_BYTES)
        noise = Initiator(
            self._identity.network_key,
            _PROLOGUE,
            self._identity.random(DH_BYTES),
            self._say_hello(index, peer),
        )
        self._remember(index, _Greeted(peer.id, noise, now))
        return opening(Kind.GREETING) + noise.message

    def read_greeting(self, datagram: bytes) -> Greeting:
        noise = Responder(self._identity.network_key, _PROLOGUE, datagram[OPENING_BYTES:])
        return Greeting(self._read_hello(noise.payload), noise)

    def welcome(self, now: float, greeting: Greeting) -> bytes:
        theirs = greeting.hello
        index = self._identity.random(INDEX_BYTES)
        message, sending, receiving = greeting.noise.finish(
            self._identity.random(DH_BYTES), self._say_hello(index, theirs.peer)
        )
        session = Session(now, index, theirs.index, sending, receiving)
        self._remember(index, Agreement(theirs, session, now))
        return opening(Kind.WELCOME) + theirs.index + message

    def read_welcome(self, now: float, datagram: bytes) -> Agreement:
        reader = Reader(datagram[OPENING_BYTES:])
        index = reader.take(INDEX_BYTES)
        greeted = self._unfinished.get(index)
        if not isinstance(greeted, _Greeted):
            raise RejectedError(Drop.NO_SESSION)
        payload, sending, receiving = greeted.noise.finish(reader.rest())
        theirs = self._read_hello(payload)
        if theirs.peer.id != greeted.peer:
            raise RejectedError(Drop.FORGED)
        session = Session(now, index, theirs.index, sending, receiving)
        return Agreement(theirs, session, greeted.asked_at)

    def welcomed(self, index: bytes) -> Agreement:
        """The session that we offered under this index, which its first datagram will confirm."""
        agreement = self._unfinished.get(index)
        if not isinstance(agreement, Agreement):
            raise RejectedError(Drop.NO_SESSION)
        return agreement

    def settle(self, peer: NodeId) -> None:
        """One handshake with this peer has finished, so the others never will."""
        self._unfinished = {
            index: half
            for index, half in self._unfinished.items()
            if (half.peer if isinstance(half, _Greeted) else half.hello.peer.id) != peer
        }

    def expire(self, now: float) -> None:
        self._unfinished = {
            index: half
            for index, half in self._unfinished.items()
            if now - half.asked_at < UNFINISHED_SECONDS
        }

    def _remember(self, index: bytes, half: _Greeted | Agreement) -> None:
        if len(self._unfinished) >= MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        self._unfinished[index] = half

    def _say_hello(self, index: bytes, to: Peer) -> bytes:
        us = self._identity.peer
        serial = self._identity.next_serial()
        fields = _HELLO.pack(index, us.boot, to.boot, serial, self._datagram_bytes)
        return fields + us.encode() + bytes([self._identity.mode])

    def _read_hello(self, payload: bytes) -> Hello:
        reader = Reader(payload)
        index, boot, addressee, serial, datagram_bytes = reader.fields(_HELLO)
        if addressee != self._identity.peer.boot:
            raise RejectedError(Drop.REPLAYED)
        if datagram_bytes < MIN_DATAGRAM_BYTES:
            raise RejectedError
        peer = Peer.read(reader, boot)
        mode = _MODES.get(reader.byte()) if reader else Mode.CARRY
        return Hello(peer, index, serial, datagram_bytes, mode)
