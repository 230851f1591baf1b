"""Takes the datagrams of all tunnels, on whichever interface, and finds the tunnel for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CallRefusal, CallRefused, CloseReason
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings, can_link
from ferryd.protocol.link.base import LinkListener
from ferryd.protocol.link.heard import HeardTable
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import BY_TUNNEL, Handshakes, Hello
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.security.session import INDEX_BYTES, session_index
from ferryd.protocol.wire.codec import (
    MAGIC,
    MAX_DATAGRAM_BYTES,
    PATH_KIND,
    PREAMBLE_BYTES,
    VERSION,
    DatagramKind,
    RejectedError,
)

from .parameters import TunnelParameters

if TYPE_CHECKING:
    from .path import Path
    from .tunnel import Tunnel


class TunnelDemux:
    def __init__(
        self,
        now: float,
        tunnels: Sequence[TunnelSettings],
        identity: Identity,
        output: OutputBuffer,
        host: LinkListener,
    ) -> None:
        self._us = identity.peer
        self._identity = identity
        self._output = output
        self._listener = host
        self._calls = Handshakes(identity, MAX_DATAGRAM_BYTES, BY_TUNNEL)  # only ever reads them
        self._heard_table = HeardTable()
        self._sessions: dict[bytes, tuple[Tunnel, Path]] = {}
        self._by_peer: dict[NodeId, Tunnel] = {}
        self.configure(now, tunnels)

    def configure(self, now: float, tunnels: Sequence[TunnelSettings]) -> None:
        """Also to be told when the keys change."""
        wanted = {node_id(each.peer): each for each in tunnels}
        for peer in [peer for peer in self._by_peer if peer not in wanted]:
            self._by_peer.pop(peer).close(now, CloseReason.RECONFIGURED)
        for peer, settings in wanted.items():
            if peer in self._by_peer:
                self._by_peer[peer].reconfigure(now, settings)
                continue
            from . import tunnel  # late: it brings numpy, which other nodes can do without

            self._by_peer[peer] = tunnel.Tunnel(
                now, settings, self._identity, self._output, self._listener, self._sessions
            )
        self.tunnels = tuple(self._by_peer[peer] for peer in wanted)

    def receive(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        """Raises RejectedError, having answered nothing, if the datagram is not acceptable."""
        if datagram[0] == PATH_KIND:
            self._on_session(now, interface, sender, datagram)
            return
        if len(datagram) < PREAMBLE_BYTES or datagram[1:3] != MAGIC:
            raise RejectedError
        if datagram[3] != VERSION:
            raise self._refusal(now, sender.host, CallRefusal.OTHER_VERSION, Drop.OTHER_VERSION)
        if datagram[0] == DatagramKind.CALL:
            self._on_call(now, interface, sender, datagram)
        else:
            tunnel = self._awaiting(datagram[PREAMBLE_BYTES : PREAMBLE_BYTES + INDEX_BYTES])
            established = tunnel.handshakes.read_welcome(now, datagram)
            self._tunnel_for(now, established.hello).answered(now, sender, established)

    def _on_session(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        if not self.receive_batch(now, sender, [datagram]):
            tunnel = self._awaiting(index := session_index(datagram))
            established = tunnel.handshakes.responded(index)
            established.session.open(datagram, is_trial=True)
            path = tunnel.confirmed(now, interface, sender, established)
            tunnel.receive(now, path, sender, [datagram])

    def receive_batch(self, now: float, sender: Address, batch: list[bytes]) -> bool:
        """Datagrams that bear one index. Returns False if no path has that."""
        if not (known := self._sessions.get(session_index(batch[0]))):
            return False
        tunnel, path = known
        tunnel.receive(now, path, sender, batch)
        return True

    def _on_call(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        try:
            call = self._calls.read_greeting(datagram)
        except RejectedError as rejected:
            if rejected.reason is Drop.FORGED:
                raise self._refusal(
                    now, sender.host, CallRefusal.WRONG_KEY, Drop.WRONG_KEY
                ) from None
            raise
        tunnel = self._tunnel_for(now, call.hello)
        if not self._heard_table.heard(call.hello.peer.boot).serials.add(call.hello.serial):
            raise RejectedError(Drop.REPLAYED)
        if self._heard_table.may_reply(now):
            tunnel.answer(now, interface, sender, call)

    def _tunnel_for(self, now: float, hello: Hello) -> "Tunnel":
        parameters, tunnel = (
            TunnelParameters.decode(hello.parameters),
            self._by_peer.get(hello.peer.id),
        )
        if parameters.to != self._us.id:
            why = CallRefusal.MISDIALLED
        elif not tunnel:
            why = CallRefusal.UNEXPECTED
        elif not can_link(self._us.role, hello.peer.role):
            why = CallRefusal.ROLES
        elif parameters.mode not in list(TunnelMode):
            why = CallRefusal.OTHER_MODE
        else:
            return tunnel
        if tunnel:
            tunnel.refusal = why
        raise self._refusal(now, hello.peer.name, why, Drop.NO_TUNNEL)

    def _refusal(self, now: float, caller: str, why: CallRefusal, drop: Drop) -> RejectedError:
        self._output.report_problem(now, CallRefused(caller, why), why)
        return RejectedError(drop)

    def _awaiting(self, index: bytes) -> "Tunnel":
        for tunnel in self.tunnels:
            if index in tunnel.handshakes:
                return tunnel
        raise RejectedError(Drop.NO_SESSION)
