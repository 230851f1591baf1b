"""The handshake that sets up a session: the initiator's greeting and the responder's welcome.

On a tunnel's path, the same two datagrams are named call and answer. Each carries a *hello*, in
which the sender describes itself. A *boot* is the random id of one run of a daemon, and an *index*
is the id that one end chooses for a session.

Under a credential's network key, each end also proves that it holds its certificate's static key.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Mode, Role
from ferryd.protocol.wire.codec import (
    MIN_DATAGRAM_BYTES,
    PREAMBLE_BYTES,
    DatagramKind,
    Reader,
    RejectedError,
    preamble,
)
from ferryd.protocol.wire.features import MAX_FEATURE_BYTES

from .identity import BOOT_BYTES, Identity, Peer
from .noise import DH_BYTES, STATIC_BYTES, TAG_BYTES, Initiator, Responder
from .session import INDEX_BYTES, Secrets, Session

_HELLO = Struct(f"!{INDEX_BYTES}s{BOOT_BYTES}s{BOOT_BYTES}sQH")
"""The sender's session index and boot, the receiver's boot, an anti-replay serial number, and the
largest datagram that the sender accepts."""
_MODES = {mode.value: mode for mode in Mode}  # routing modes by their wire value

MAX_HALF_OPEN = 32
"""The most unfinished handshakes on one interface, or in one tunnel. It is small because a
beacon must list them all."""
KEPT_HALF_OPEN = 8
"""In a full table, this many of the oldest handshakes are spared, and the next is evicted. On a
long link the oldest is the first to finish, and on any other the newest."""
HALF_OPEN_SECONDS = 15.0
"""How long an unfinished handshake is kept in any case, and so a tunnel's longest round trip."""
MAX_ROUND_TRIP_SECONDS = 1800.0
"""The longest round trip for which links are made."""
MAX_HALF_OPEN_SECONDS = 4 * MAX_ROUND_TRIP_SECONDS
"""How long an unfinished handshake is kept at most: enough for a lost datagram to be repeated."""

ANY_BOOT = bytes(BOOT_BYTES)
"""Stands for the receiver's boot in a tunnel's call. The initiator has heard no beacon there, so it
does not know the real one."""


class HandshakeKinds(NamedTuple):
    """The datagram kinds that one type of link uses for its handshake and its session."""

    greeting: DatagramKind
    welcome: DatagramKind
    session: DatagramKind
    introduction: DatagramKind


BY_RADIO = HandshakeKinds(
    DatagramKind.GREETING, DatagramKind.WELCOME, DatagramKind.SESSION, DatagramKind.INTRODUCTION
)
"""The datagram kinds on a local interface, wireless or wired."""
BY_TUNNEL = HandshakeKinds(
    DatagramKind.CALL, DatagramKind.ANSWER, DatagramKind.PATH, DatagramKind.PATH_INTRODUCTION
)
"""The datagram kinds on a tunnel's path."""


@dataclass(frozen=True, slots=True)
class Hello:
    """The payload of a handshake message, in which the sender describes itself."""

    peer: Peer
    index: bytes  # the sender's id for the session
    serial: int  # detects replays; one counter numbers the sender's hellos and beacons
    datagram_bytes: int  # the largest datagram that the sender accepts
    mode: Mode | None  # None for a routing mode that this release does not know
    parameters: bytes  # the rest of the payload, which holds a link's features or a tunnel's terms
    static_key: bytes = b""  # the sender's, unless the handshake was under a shared key


@dataclass(frozen=True, slots=True)
class Established:
    """The result of a handshake: the peer's hello and the new session."""

    hello: Hello
    session: Session
    started_at: float  # when we sent our handshake message, for the first RTT estimate
    secrets: Secrets
    own_id: NodeId


@dataclass(frozen=True, slots=True)
class _Initiated:
    """A handshake that we have initiated, and that awaits the response."""

    peer: NodeId
    boot: bytes
    noise: Initiator
    started_at: float
    parameters: bytes


@dataclass(frozen=True, slots=True)
class Greeting:
    """A handshake initiation that is authentic and meant for this run of our daemon, but may be a
    replay."""

    hello: Hello
    noise: Responder


def _is_greeting_to(peer: NodeId, pending: _Initiated | Established) -> bool:
    return isinstance(pending, _Initiated) and pending.peer == peer


def certified_greeting_bytes(name: str) -> int:
    """The size of a link's largest handshake datagram, for a node with a credential."""
    hello = _HELLO.size + len(Peer(name, Role.NODE, b"").encode()) + 1 + MAX_FEATURE_BYTES
    return PREAMBLE_BYTES + DH_BYTES + STATIC_BYTES + hello + TAG_BYTES


def _respond(identity: Identity, prologue: bytes, datagram: bytes) -> Responder:
    """Decrypt an initiation with each network key in turn. Raises RejectedError if none fits."""
    for key in identity.keys:
        with suppress(RejectedError):
            has_statics = identity.static_key(key) is not None
            return Responder(key, prologue, datagram[PREAMBLE_BYTES:], has_statics=has_statics)
    raise RejectedError(Drop.FORGED)


def is_authentic_call(identity: Identity, datagram: bytes) -> bool:
    """Is this a tunnel's handshake initiation under one of our network keys? A relay checks this
    before it forwards the datagram."""
    if not datagram.startswith(prologue := preamble(DatagramKind.CALL)):
        return False
    try:
        _respond(identity, prologue, datagram)
    except RejectedError:
        return False
    return True


class Handshakes:
    """The unfinished handshakes on one interface, or in one tunnel.

    None of them affects a running session. The initiator's handshake finishes when the welcome
    arrives. The responder's finishes with the first datagram under the new keys, which no replay
    can produce.
    """

    def __init__(
        self,
        identity: Identity,
        datagram_bytes: int,
        kinds: HandshakeKinds = BY_RADIO,
        min_bytes: int = MIN_DATAGRAM_BYTES,
    ) -> None:
        """We take datagrams of up to `datagram_bytes`, and a peer must take `min_bytes`."""
        self._min_bytes = min_bytes
        self._identity = identity
        self._kinds = kinds
        self._prologue = preamble(kinds.greeting)
        self._datagram_bytes = datagram_bytes
        # The unfinished handshakes, by our session index, oldest first.
        self._half_open: dict[bytes, _Initiated | Established] = {}

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._half_open)

    def __contains__(self, index: bytes) -> bool:
        return index in self._half_open

    def introduction(self, peer: NodeId, *, is_certified: bool) -> list[bytes]:
        """The datagrams to send just before a greeting or a welcome. Usually there are none."""
        limit = self._min_bytes if self._kinds is BY_TUNNEL else self._datagram_bytes
        start = preamble(self._kinds.introduction)
        return self._identity.introduce(peer, start, limit) if is_certified else []

    def initiate(
        self, now: float, peer: NodeId, boot: bytes, key: bytes, parameters: bytes = b""
    ) -> bytes:
        """Start a handshake with the run of the peer's daemon that `boot` identifies. Returns the
        greeting to send."""
        index = self._identity.random(INDEX_BYTES)
        noise = Initiator(
            key,
            self._prologue,
            self._identity.random(DH_BYTES),
            self._encode_hello(index, boot) + parameters,
            self._identity.static_key(key),
        )
        self._remember(index, _Initiated(peer, boot, noise, now, parameters))
        return self._prologue + noise.message

    def read_greeting(
        self, datagram: bytes, is_other: Callable[[bytes], bool] = lambda _boot: False
    ) -> Greeting:
        """`is_other` says whether a boot is another node's, and not an earlier one of ours."""
        noise = _respond(self._identity, self._prologue, datagram)
        return Greeting(self._read_hello(noise.payload, noise.remote_static, is_other), noise)

    def respond(self, now: float, greeting: Greeting, parameters: bytes = b"") -> bytes:
        """Accept a greeting, and keep its session as half-open. Returns the welcome to send."""
        theirs = greeting.hello
        index = self._identity.random(INDEX_BYTES)
        message, keys = greeting.noise.finish(
            self._identity.random(DH_BYTES),
            self._encode_hello(index, theirs.peer.boot) + parameters,
            self._identity.static_key(self._identity.keys[0]),
        )
        secrets = Secrets(theirs.index, index, keys)
        self._remember(index, self._establish(now, index, theirs, secrets, started_at=now))
        return preamble(self._kinds.welcome) + theirs.index + message

    def read_welcome(self, now: float, datagram: bytes) -> Established:
        reader = Reader(datagram[PREAMBLE_BYTES:])
        index = reader.take(INDEX_BYTES)
        initiated = self._half_open.get(index)
        if not isinstance(initiated, _Initiated):
            raise RejectedError(Drop.NO_SESSION)
        payload, keys, static_key = initiated.noise.finish(reader.rest())
        theirs = self._read_hello(payload, static_key)
        if theirs.peer.id != initiated.peer:
            raise RejectedError(Drop.FORGED)
        return self._establish(
            now, index, theirs, Secrets(index, theirs.index, keys), initiated.started_at
        )

    def responded(self, index: bytes) -> Established:
        """Return the half-open session that we, as responder, set up under this session index. The
        initiator's first encrypted datagram will confirm it."""
        established = self._half_open.get(index)
        if not isinstance(established, Established):
            raise RejectedError(Drop.NO_SESSION)
        self._identity.check_peer(established.hello.peer, established.hello.static_key)
        return established

    def forget_peer(self, peer: NodeId) -> None:
        """Forget all handshakes with this peer: one has finished, so the others never will."""
        self._half_open = {
            index: pending
            for index, pending in self._half_open.items()
            if (pending.peer if isinstance(pending, _Initiated) else pending.hello.peer.id) != peer
        }

    def has_greeted(self, peer: NodeId) -> bool:
        return any(_is_greeting_to(peer, each) for each in self._half_open.values())

    def has_welcomed(self, peer: NodeId) -> bool:
        responded = (each for each in self._half_open.values() if isinstance(each, Established))
        return any(each.hello.peer.id == peer for each in responded)

    def forget_greetings(self, peer: NodeId) -> None:
        """Forget the handshakes that we have initiated with this peer."""
        self._half_open = {i: p for i, p in self._half_open.items() if not _is_greeting_to(peer, p)}

    def withdraw(self, is_obsolete: Callable[[bytes], bool]) -> None:
        """Forget each handshake for which `is_obsolete(the initiator's parameters)` is true."""
        self._half_open = {
            index: pending
            for index, pending in self._half_open.items()
            if not is_obsolete(
                pending.parameters if isinstance(pending, _Initiated) else pending.hello.parameters
            )
        }

    def clear(self) -> None:
        self._half_open = {}

    def expire(self, now: float, patience: Callable[[bytes], float] = lambda _boot: 0.0) -> None:
        """Forget old handshakes. `patience` gives the seconds to wait for a peer's boot."""

        def is_kept(pending: _Initiated | Established) -> bool:
            boot = pending.boot if isinstance(pending, _Initiated) else pending.hello.peer.boot
            seconds = min(max(patience(boot), HALF_OPEN_SECONDS), MAX_HALF_OPEN_SECONDS)
            return now - pending.started_at < seconds

        self._half_open = {index: each for index, each in self._half_open.items() if is_kept(each)}

    def _establish(
        self, now: float, index: bytes, theirs: Hello, secrets: Secrets, started_at: float
    ) -> Established:
        if theirs.index == index:
            # Keys are looked up by session index, so the two ends' indexes must differ.
            raise RejectedError
        if self._identity.key_log:
            self._identity.key_log(secrets)
        keys, kind = secrets.by_index(), self._kinds.session
        session = Session(now, index, theirs.index, keys[theirs.index], keys[index], kind)
        return Established(theirs, session, started_at, secrets, self._identity.peer.id)

    def _remember(self, index: bytes, pending: _Initiated | Established) -> None:
        if len(self._half_open) >= MAX_HALF_OPEN:
            del self._half_open[list(self._half_open)[KEPT_HALF_OPEN]]
        self._half_open[index] = pending

    def _encode_hello(self, index: bytes, to_boot: bytes) -> bytes:
        us = self._identity.peer
        serial = self._identity.next_serial()
        fields = _HELLO.pack(index, us.boot, to_boot, serial, self._datagram_bytes)
        return fields + us.encode() + bytes([self._identity.mode])

    def _read_hello(
        self,
        payload: bytes,
        static_key: bytes,
        is_other: Callable[[bytes], bool] = lambda _boot: False,
    ) -> Hello:
        reader = Reader(payload)
        index, boot, addressee, serial, datagram_bytes = reader.fields(_HELLO)
        is_call = addressee == ANY_BOOT and self._kinds is BY_TUNNEL
        if addressee != self._identity.peer.boot and not is_call:
            raise RejectedError(Drop.NO_SESSION if is_other(addressee) else Drop.REPLAYED)
        if datagram_bytes < self._min_bytes:
            raise RejectedError
        peer = Peer.read(reader, boot)
        mode = _MODES.get(reader.byte()) if reader else Mode.CARRY
        self._identity.check_peer(peer, static_key)
        return Hello(peer, index, serial, datagram_bytes, mode, reader.rest(), static_key)
