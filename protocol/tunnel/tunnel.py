"""The tunnel to one peer: the handshakes on its paths, and the life of the link that they share.

Each path has its own session, set up by a *call* and an *answer* (the handshake's initiation and
response). An *uplink* is the record of a path, kept from one session to the next. The link lasts
while any path is up, and is identified by each end's boot (instance id) and random token. An end
that abandons a link draws a new token, which makes the other end start a new link too.
"""

from collections import deque
from math import inf
from typing import Any

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import CallRefusal, CloseReason, NameUsedTwice
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import MAX_PATHS, TunnelMode, TunnelSettings, is_contact
from ferryd.protocol.link.base import LinkListener
from ferryd.protocol.link.idle import IdleLink, IdleLinks
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import (
    ANY_BOOT,
    BY_TUNNEL,
    Established,
    Greeting,
    Handshakes,
)
from ferryd.protocol.security.identity import Identity
from ferryd.protocol.security.session import LAST_NUMBER, Secrets
from ferryd.protocol.wire.codec import MAX_DATAGRAM_BYTES, RejectedError
from ferryd.protocol.wire.frames import GOODBYE

from .link import TunnelLink
from .parameters import TOKEN_BYTES, TunnelParameters
from .path import Path
from .uplink import Uplink

LINGER_SECONDS = 2.0
"""How long the link lasts after its last path goes down. A short outage then keeps the link's
state; after a longer one, its packets are freed to take another route."""
MAX_ENDED_LINKS = 16
"""Ended links that are remembered, so that a late handshake cannot revive one. An unfinished
handshake expires within seconds, so only the latest few links matter."""


class Tunnel:
    """Runs the handshakes on the paths to one peer, and begins and ends the link over the paths."""

    def __init__(
        self,
        now: float,
        settings: TunnelSettings,
        identity: Identity,
        output: OutputBuffer,
        listener: LinkListener,
        sessions: dict[bytes, tuple["Tunnel", Path]],
    ) -> None:
        """The tunnel registers each of its sessions in `sessions`, under the session's index."""
        self.handshakes = Handshakes(identity, MAX_DATAGRAM_BYTES, BY_TUNNEL)
        self._refusal: CallRefusal | None = None  # why we last refused the peer's handshake
        self._settings = settings
        self._peer = node_id(settings.peer)
        self._identity = identity
        self._keys = identity.keys  # the keys with which the unfinished handshakes began
        self._output = output
        self._listener = listener
        self._sessions = sessions
        self._uplinks = [
            Uplink(now, settings.peer, output, each, number)
            for number, each in enumerate(settings.paths)
        ]
        self._link: TunnelLink | None = None
        self._token = identity.random(TOKEN_BYTES)
        self._peer_link_id = b""  # the peer's boot and token for the current link
        # The peer's boot and token for each earlier link that the peer has replaced with a new one.
        self._ended_links: deque[bytes] = deque(maxlen=MAX_ENDED_LINKS)

    def prepare(self, now: float) -> None:
        if self._link:
            self._link.prepare(now)

    def flush(self, now: float) -> float:
        """Send whatever is due, and end a dead link. Return when to be called again."""
        deadline = self._link.flush(now) if self._link else inf
        ends_at = -inf
        for uplink in self._uplinks:
            path = uplink.path
            if path and (uplink.is_abandoned(now) or path.session.sent >= LAST_NUMBER):
                self._disconnect(uplink)
            uplink.update(now)
            if uplink.paused_at is None:
                if now >= uplink.call_at:
                    self._call(now, uplink)
                deadline = min(deadline, uplink.call_at)
            ends_at = max(ends_at, inf if uplink.is_up else uplink.changed_at + LINGER_SECONDS)
        if not self._link:
            return deadline
        if self._link.close_reason or now >= ends_at:
            self._abandon_link(now, self._link.close_reason or CloseReason.SILENT)
            return now  # run again at once, to reroute the ended link's packets
        return min(deadline, ends_at)

    def close(self, now: float, why: CloseReason) -> None:
        if self._link:
            for path in self._link.paths:
                path.send_unacked(GOODBYE)
            self._abandon_link(now, why)

    def end_untrusted_link(self, now: float) -> None:
        """End the link if the peer's certificate is no longer that of every session."""
        trusts = self._identity.still_trusts
        if not all(trusts(self._peer, each.static_key) for each in self._uplinks if each.path):
            self._abandon_link(now, CloseReason.REVOKED)

    def reconfigure(self, now: float, settings: TunnelSettings) -> None:
        """Apply new settings or keys.

        The link continues on the paths that remain. It ends if the mode or redundancy changes, or
        if the change leaves no path up.
        """
        before, self._settings = self._settings, settings
        if (before, self._keys) != (settings, self._identity.keys):
            self._keys = self._identity.keys
            self.handshakes.clear()
        removed = [each for each in self._uplinks if self._is_removed(each)]
        to_disconnect = [
            each for each in self._uplinks if each in removed or self._has_lost_key(each)
        ]
        is_cut_off = to_disconnect and not any(
            each.is_up for each in self._uplinks if each not in to_disconnect
        )
        if is_cut_off or (before.mode, before.redundancy) != (settings.mode, settings.redundancy):
            self.close(now, CloseReason.RECONFIGURED)
        for uplink in to_disconnect:
            self._disconnect(uplink)
            uplink.update(now, is_quiet=True)
        self._uplinks = [each for each in self._uplinks if each not in removed]
        free = (n for n in range(MAX_PATHS) if all(n != each.number for each in self._uplinks))
        for path in settings.paths:
            if path not in before.paths:
                self._uplinks.append(Uplink(now, settings.peer, self._output, path, next(free)))

    def _is_removed(self, uplink: Uplink) -> bool:
        return uplink.settings is not None and uplink.settings not in self._settings.paths

    def _has_lost_key(self, uplink: Uplink) -> bool:
        """Return whether the uplink's session uses a network key that we no longer hold."""
        return bool(uplink.secrets and uplink.secrets.keys.psk not in self._identity.keys)

    def remote_hosts(self) -> set[str]:
        """Return the remote host of each path."""
        return {each.address.host for each in self._uplinks}

    def secrets(self) -> list[Secrets]:
        return [each.secrets for each in self._uplinks if each.path and each.secrets]

    def status(self, now: float) -> dict[str, Any]:
        silence = "no path answers" if self._uplinks else "waiting for its call"
        if self._identity.has_refused(self._peer):
            silence = "its credential is refused"
        return {
            "peer": self._settings.peer,
            "mode": str(self._settings.mode),
            "carries": str(self._settings.carries),
            "up": self._link is not None,
            "trouble": None if self._link else str(self._refusal or silence),
            "paths": [uplink.status(now) for uplink in self._uplinks],
        }

    def receive(self, now: float, path: Path, sender: Address, batch: list[bytes]) -> None:
        if link := self._link:
            link.receive(now, path, sender, batch)
            if link.close_reason:
                self._abandon_link(now, link.close_reason)

    # Pausing keep-alives

    def idle_links(self, interface: str) -> IdleLinks | None:
        """Describe the path that is up on an interface, if any. Return None if it is not idle."""
        links = {}
        for uplink in self._uplinks:
            if uplink.is_up and uplink.leaves_by(interface):
                if not (self._link and uplink.secrets and uplink.path and uplink.path.is_idle()):
                    return None
                links[self._peer] = IdleLink(uplink.secrets, self._link.messages_sent)
        return links

    def set_paused(self, now: float, interface: str, *, is_paused: bool) -> None:
        for uplink in self._uplinks:
            if uplink.leaves_by(interface):
                uplink.set_paused(now, is_paused=is_paused)

    # Handshakes

    def note_refusal(self, why: CallRefusal) -> None:
        """Remember why the peer's call or answer was refused, to show in the status."""
        self._refusal = why

    def _call(self, now: float, uplink: Uplink) -> None:
        assert uplink.number is not None
        self.handshakes.expire(now)
        parameters = self._parameters(uplink.number, is_metered=uplink.is_metered)
        key = uplink.key_to_call_with(self._identity.keys)
        call = self.handshakes.initiate(now, self._peer, ANY_BOOT, key, parameters)
        is_certified = self._identity.static_key(key) is not None
        for each in (*self.handshakes.introduction(self._peer, is_certified=is_certified), call):
            self._output.send_on_path(uplink.interface, uplink.address, each)
        uplink.called(now, jitter=self._identity.random(1)[0] / 1024)

    def answer(self, now: float, interface: str, sender: Address, call: Greeting) -> None:
        """Answer a call. The call may be a replay, so the path connects only in `confirmed`."""
        theirs = TunnelParameters.decode(call.hello.parameters)
        ours = self._find_uplink(theirs.path, interface, sender)
        if ours and ours.settings and not ours.is_up and self._peer < self._identity.peer.id:
            # Both ends are calling on this path, and the call from the lower node id wins. If each
            # end completed its own call, they would use different sessions.
            self._withdraw(self._peer, ours.number)
        parameters = self._parameters(
            theirs.path, is_metered=bool(ours and ours.settings and ours.settings.is_metered)
        )
        self.handshakes.expire(now)
        answer = self.handshakes.respond(now, call, parameters)
        is_certified = bool(call.hello.static_key)
        for each in (*self.handshakes.introduction(self._peer, is_certified=is_certified), answer):
            self._output.send_on_path(interface, sender, each)

    def answered(self, now: float, sender: Address, established: Established) -> None:
        """Connect the path on which the peer has answered our call."""
        parameters = TunnelParameters.decode(established.hello.parameters)
        if not (uplink := next((e for e in self._uplinks if e.number == parameters.path), None)):
            raise RejectedError
        self._connect(now, uplink, established, uplink.interface, Address(sender.host, sender.port))

    def confirmed(
        self, now: float, interface: str, sender: Address, established: Established
    ) -> Path:
        """Connect the path whose call we answered, now that the caller has used the session."""
        number = TunnelParameters.decode(established.hello.parameters).path
        if number >= MAX_PATHS:
            raise RejectedError(Drop.TABLE_FULL)
        self._check_link(now, established)
        uplink = self._find_uplink(number, interface, sender)
        if not uplink:
            uplink = Uplink(now, self._settings.peer, self._output)
            self._uplinks.append(uplink)
        uplink.note_peer_number(number)
        return self._connect(now, uplink, established, interface, sender)

    def _find_uplink(self, peer_number: int, interface: str, sender: Address) -> Uplink | None:
        """Return the uplink that a call came on, by the peer's path number or else by address."""
        known = (each for each in self._uplinks if each.peer_number == peer_number)
        listed = (e for e in self._uplinks if e.peer_number is None and e.is_at(interface, sender))
        return next(known, None) or next(listed, None)

    def _parameters(self, path: int, *, is_metered: bool) -> bytes:
        return TunnelParameters(
            self._peer, self._token, self._settings.mode, path, is_metered
        ).encode()

    def _withdraw(self, callee: bytes, path: int | None) -> None:
        """Forget the unfinished handshakes of calls to `callee` on the path numbered `path`."""
        self.handshakes.withdraw(
            lambda encoded: (
                (parameters := TunnelParameters.decode(encoded)).to == callee
                and parameters.path == path
            )
        )

    # Paths and the link

    def _connect(
        self, now: float, uplink: Uplink, established: Established, interface: str, address: Address
    ) -> Path:
        """Give the uplink a path with the new session, and begin the link if there is none."""
        hello, parameters = established.hello, TunnelParameters.decode(established.hello.parameters)
        self._check_link(now, established)
        self._withdraw(self._peer, uplink.number)
        self._withdraw(self._identity.peer.id, uplink.peer_number)
        self._disconnect(uplink)
        link = self._link or TunnelLink(
            now,
            hello,
            self._settings,
            TunnelMode(parameters.mode),
            self._output,
            self._listener,
            is_contact=is_contact(self._identity.peer.role, hello.peer.role),
        )
        uplink.note_peer_metering(is_metered=parameters.is_metered)
        path = Path(
            now, established, interface, address, uplink.stats, self._output, link,
            is_metered=uplink.is_metered,
        )  # fmt: skip
        link.add_path(path)
        uplink.connect(path, established, self._identity.keys)
        self._identity.note_linked(self._peer)
        uplink.update(now)
        self._sessions[path.session.index] = self, path
        if not self._link:
            self._link, self._refusal = link, None
            self._peer_link_id = hello.peer.boot + parameters.token
            self._listener.link_began(now, link, replaces=None)
        return path

    def _check_link(self, now: float, established: Established) -> None:
        """End the link if the handshake shows that the peer has begun a new one.

        Raise RejectedError if the handshake belongs to a link that has already been replaced.
        """
        boot = established.hello.peer.boot
        link_id = boot + TunnelParameters.decode(established.hello.parameters).token
        if link_id in self._ended_links:
            link = self._link
            if link and boot != link.peer.boot and established.started_at > link.stats.since:
                # This handshake is from a peer instance that a restart seemed to have replaced.
                # That instance is still running, so two nodes have the same name.
                self._output.report_problem(now, NameUsedTwice(link.peer.name), link.interface)
            raise RejectedError(Drop.NO_SESSION)
        if self._link and link_id != self._peer_link_id:
            self._ended_links.append(self._peer_link_id)
            self._end_link(
                now,
                CloseReason.FORGOT_US if boot == self._link.peer.boot else CloseReason.RESTARTED,
            )

    def _disconnect(self, uplink: Uplink) -> None:
        """Drop the uplink's session, if it has one, and remove its path from the link."""
        if self._link and (path := uplink.path):
            uplink.disconnect()
            del self._sessions[path.session.index]
            self._link.remove_path(path)

    def _abandon_link(self, now: float, why: CloseReason) -> None:
        """End the link from our side, and draw a new token so that the peer starts afresh too."""
        self._end_link(now, why)
        self._token = self._identity.random(TOKEN_BYTES)
        self._ended_links.clear()
        self.handshakes.forget_peer(self._peer)

    def _end_link(self, now: float, why: CloseReason) -> None:
        """Deliver the messages held for reordering, disconnect every path, and end the link."""
        if link := self._link:
            link.release(now, inf)
            for uplink in self._uplinks:
                self._disconnect(uplink)
                uplink.update(now, is_quiet=True)
            self._link = None
            self._listener.link_ended(now, link, why)
