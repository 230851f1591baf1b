"""Takes the datagrams of all tunnels, on whichever interface, and finds the tunnel for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CallRefused, Parting, Refusal
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings, can_link
from ferryd.protocol.link.base import Host
from ferryd.protocol.link.heard import Strangers
from ferryd.protocol.output import Outbox
from ferryd.protocol.security.handshake import BY_TUNNEL, Handshakes, Hello
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.security.session import INDEX_BYTES, session_index
from ferryd.protocol.wire.codec import (
    MAGIC,
    MAX_DATAGRAM_BYTES,
    OPENING_BYTES,
    PATH_KIND,
    VERSION,
    Kind,
    RejectedError,
)

from .parameters import Terms

if TYPE_CHECKING:
    from .path import Path
    from .tunnel import Tunnel


class Switchboard:
    def __init__(
        self,
        now: float,
        tunnels: Sequence[TunnelSettings],
        identity: Identity,
        outbox: Outbox,
        host: Host,
    ) -> None:
        self._us = identity.peer
        self._identity = identity
        self._outbox = outbox
        self._host = host
        self._calls = Handshakes(identity, MAX_DATAGRAM_BYTES, BY_TUNNEL)  # only ever reads them
        self._strangers = Strangers()
        self._sessions: dict[bytes, tuple[Tunnel, Path]] = {}
        self._by_peer: dict[NodeId, Tunnel] = {}
        self.configure(now, tunnels)

    def configure(self, now: float, tunnels: Sequence[TunnelSettings]) -> None:
        """Also to be told when the keys change."""
        wanted = {node_id(each.peer): each for each in tunnels}
        for peer in [peer for peer in self._by_peer if peer not in wanted]:
            self._by_peer.pop(peer).close(now, Parting.RECONFIGURED)
        for peer, settings in wanted.items():
            if peer in self._by_peer:
                self._by_peer[peer].reconfigure(now, settings)
                continue
            from . import tunnel  # late: it brings numpy, which other nodes can do without

            self._by_peer[peer] = tunnel.Tunnel(
                now, settings, self._identity, self._outbox, self._host, self._sessions
            )
        self.tunnels = tuple(self._by_peer[peer] for peer in wanted)

    def receive(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        """Raises RejectedError, having answered nothing, if the datagram is not acceptable."""
        if datagram[0] == PATH_KIND:
            self._on_session(now, interface, sender, datagram)
            return
        if len(datagram) < OPENING_BYTES or datagram[1:3] != MAGIC:
            raise RejectedError
        if datagram[3] != VERSION:
            raise self._refusal(now, sender.host, Refusal.OTHER_VERSION, Drop.OTHER_VERSION)
        if datagram[0] == Kind.CALL:
            self._on_call(now, interface, sender, datagram)
        else:
            tunnel = self._awaiting(datagram[OPENING_BYTES : OPENING_BYTES + INDEX_BYTES])
            agreement = tunnel.handshakes.read_welcome(now, datagram)
            self._tunnel_for(now, agreement.hello).answered(now, sender, agreement)

    def _on_session(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        if not self.take_run(now, sender, [datagram]):
            tunnel = self._awaiting(index := session_index(datagram))
            agreement = tunnel.handshakes.welcomed(index)
            agreement.session.open(datagram, is_trial=True)
            path = tunnel.confirmed(now, interface, sender, agreement)
            tunnel.receive(now, path, sender, [datagram])

    def take_run(self, now: float, sender: Address, run: list[bytes]) -> bool:
        """Datagrams that bear one index. Returns False if no path has that."""
        if not (known := self._sessions.get(session_index(run[0]))):
            return False
        tunnel, path = known
        tunnel.receive(now, path, sender, run)
        return True

    def _on_call(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        try:
            call = self._calls.read_greeting(datagram)
        except RejectedError as rejected:
            if rejected.reason is Drop.FORGED:
                raise self._refusal(now, sender.host, Refusal.WRONG_KEY, Drop.WRONG_KEY) from None
            raise
        tunnel = self._tunnel_for(now, call.hello)
        if not self._strangers.heard(call.hello.peer.boot).serials.add(call.hello.serial):
            raise RejectedError(Drop.REPLAYED)
        if self._strangers.may_reply(now):
            tunnel.answer(now, interface, sender, call)

    def _tunnel_for(self, now: float, hello: Hello) -> "Tunnel":
        terms, tunnel = Terms.decode(hello.terms), self._by_peer.get(hello.peer.id)
        if terms.to != self._us.id:
            why = Refusal.MISDIALLED
        elif not tunnel:
            why = Refusal.UNEXPECTED
        elif not can_link(self._us.role, hello.peer.role):
            why = Refusal.ROLES
        elif terms.mode not in list(TunnelMode):
            why = Refusal.OTHER_MODE
        else:
            return tunnel
        if tunnel:
            tunnel.refusal = why
        raise self._refusal(now, hello.peer.name, why, Drop.NO_TUNNEL)

    def _refusal(self, now: float, caller: str, why: Refusal, drop: Drop) -> RejectedError:
        self._outbox.complain(now, CallRefused(caller, why), why)
        return RejectedError(drop)

    def _awaiting(self, index: bytes) -> "Tunnel":
        for tunnel in self.tunnels:
            if index in tunnel.handshakes:
                return tunnel
        raise RejectedError(Drop.NO_SESSION)
