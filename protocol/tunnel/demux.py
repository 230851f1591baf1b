"""Demultiplexes incoming tunnel datagrams, from any interface, to their tunnels and paths.

A *call* and its *answer* are the handshake initiation and response that start a session on a path.
Each later datagram names its session by a *session index*.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CallRefusal, CallRefused, CloseReason
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.common.settings import TunnelMode, TunnelSettings, can_link
from ferryd.protocol.link.base import LinkListener
from ferryd.protocol.link.heard_table import HeardTable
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
    """Owns a node's tunnels. A datagram's session index, or a call's sender, selects the tunnel."""

    def __init__(
        self,
        now: float,
        tunnels: Sequence[TunnelSettings],
        identity: Identity,
        output: OutputBuffer,
        listener: LinkListener,
    ) -> None:
        self._local_peer = identity.peer
        self._identity = identity
        self._output = output
        self._listener = listener
        # Decrypts incoming calls for all tunnels. The tunnel that a call is for sends the answer.
        self._call_reader = Handshakes(identity, MAX_DATAGRAM_BYTES, BY_TUNNEL)
        self._heard_table = HeardTable()  # rejects replayed calls, and limits the rate of answers
        # The tunnel and path of each session, by session index. Each tunnel adds its own sessions.
        self._sessions: dict[bytes, tuple[Tunnel, Path]] = {}
        self._by_peer: dict[NodeId, Tunnel] = {}
        self.configure(now, tunnels)

    def configure(self, now: float, tunnels: Sequence[TunnelSettings]) -> None:
        """Create, update and close tunnels to match the settings. Run it after a key change too."""
        wanted = {node_id(each.peer): each for each in tunnels}
        for peer in [peer for peer in self._by_peer if peer not in wanted]:
            self._by_peer.pop(peer).close(now, CloseReason.RECONFIGURED)
        for peer, settings in wanted.items():
            if peer in self._by_peer:
                self._by_peer[peer].reconfigure(now, settings)
                continue
            from . import tunnel  # imported late, so that a node without tunnels never loads numpy

            self._by_peer[peer] = tunnel.Tunnel(
                now, settings, self._identity, self._output, self._listener, self._sessions
            )
        self.tunnels = tuple(self._by_peer[peer] for peer in wanted)

    def receive(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        """Handle one datagram. Raise RejectedError, without replying, if it is not acceptable."""
        if datagram[0] == PATH_KIND:
            self._on_session(now, interface, sender, datagram)
            return
        if len(datagram) < PREAMBLE_BYTES or datagram[1:3] != MAGIC:
            raise RejectedError
        if datagram[3] != VERSION:
            raise self._refusal(now, sender.host, CallRefusal.OTHER_VERSION, Drop.OTHER_VERSION)
        if datagram[0] == DatagramKind.CALL:
            self._on_call(now, interface, sender, datagram)
        elif datagram[0] == DatagramKind.PATH_INTRODUCTION:
            self._identity.introduction_received(datagram)
        else:
            tunnel = self._awaiting(datagram[PREAMBLE_BYTES : PREAMBLE_BYTES + INDEX_BYTES])
            established = tunnel.handshakes.read_welcome(now, datagram)
            self._tunnel_for(now, established.hello).answered(now, sender, established)

    def _on_session(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        """Handle a datagram sent in a session. The caller's first one completes the handshake."""
        if not self.receive_batch(now, sender, [datagram]):
            tunnel = self._awaiting(index := session_index(datagram))
            established = tunnel.handshakes.responded(index)
            established.session.open(datagram, peek=True)
            path = tunnel.confirmed(now, interface, sender, established)
            tunnel.receive(now, path, sender, [datagram])

    def receive_batch(self, now: float, sender: Address, batch: list[bytes]) -> bool:
        """Handle datagrams that share one session index. Return False if no path has that index."""
        if not (known := self._sessions.get(session_index(batch[0]))):
            return False
        tunnel, path = known
        tunnel.receive(now, path, sender, batch)
        return True

    def _on_call(self, now: float, interface: str, sender: Address, datagram: bytes) -> None:
        try:
            call = self._call_reader.read_greeting(datagram)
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
        """Return the tunnel that a call or answer is for, or report why it is refused and raise."""
        parameters = TunnelParameters.decode(hello.parameters)
        tunnel = self._by_peer.get(hello.peer.id)
        if parameters.to != self._local_peer.id:
            why = CallRefusal.MISDIALLED
        elif not tunnel:
            why = CallRefusal.UNEXPECTED
        elif not can_link(self._local_peer.role, hello.peer.role):
            why = CallRefusal.ROLES
        elif parameters.mode not in list(TunnelMode):
            why = CallRefusal.OTHER_MODE
        else:
            return tunnel
        if tunnel:
            tunnel.note_refusal(why)
        raise self._refusal(now, hello.peer.name, why, Drop.NO_TUNNEL)

    def _refusal(self, now: float, caller: str, why: CallRefusal, drop: Drop) -> RejectedError:
        """Report a refused call as a problem, and return the error to raise."""
        self._output.report_problem(now, CallRefused(caller, why), why)
        return RejectedError(drop)

    def _awaiting(self, index: bytes) -> "Tunnel":
        """Return the tunnel that has an unfinished handshake with this session index."""
        for tunnel in self.tunnels:
            if index in tunnel.handshakes:
                return tunnel
        raise RejectedError(Drop.NO_SESSION)
