"""One peer's tunnel: calls on its paths, and the link that they share.

Each path has a session of its own. The link lasts while any path is up, and is named by a token
from each end. An end that gives a link up draws a new token, and so the other starts afresh too.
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
"""After the last path is down. Then the link ends, and its packets may find another way."""
MAX_SPENT = 16


class Tunnel:
    def __init__(
        self,
        now: float,
        settings: TunnelSettings,
        identity: Identity,
        output: OutputBuffer,
        host: LinkListener,
        sessions: dict[bytes, tuple["Tunnel", Path]],
    ) -> None:
        """It enters its sessions in `sessions`, by their indexes."""
        self.handshakes = Handshakes(identity, MAX_DATAGRAM_BYTES, BY_TUNNEL)
        self.refusal: CallRefusal | None = None  # of the peer's latest call
        self._settings = settings
        self._peer = node_id(settings.peer)
        self._identity = identity
        self._keys = identity.keys  # as of the unfinished handshakes
        self._output = output
        self._listener = host
        self._sessions = sessions
        self._uplinks = [
            Uplink(now, settings.peer, output, each, number)
            for number, each in enumerate(settings.paths)
        ]
        self._link: TunnelLink | None = None
        self._token = identity.random(TOKEN_BYTES)
        self._theirs = b""  # the peer's boot and token, in the link
        self._spent: deque[bytes] = deque(maxlen=MAX_SPENT)  # the same, in links that have ended

    def prepare(self, now: float) -> None:
        if self._link:
            self._link.prepare(now)

    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""
        deadline = self._link.flush(now) if self._link else inf
        ends_at = -inf
        for uplink in self._uplinks:
            path = uplink.path
            if path and (uplink.is_abandoned(now) or path.session.sent >= LAST_NUMBER):
                self._hang_up(uplink)
            uplink.review(now)
            if now >= uplink.call_at:
                self._call(now, uplink)
            deadline = min(deadline, uplink.call_at)
            ends_at = max(ends_at, inf if uplink.is_up else uplink.changed_at + LINGER_SECONDS)
        if not self._link:
            return deadline
        if self._link.close_reason or now >= ends_at:
            self._give_up(now, self._link.close_reason or CloseReason.SILENT)
            return now  # its packets need another way
        return min(deadline, ends_at)

    def close(self, now: float, why: CloseReason) -> None:
        if self._link:
            for path in self._link.paths:
                path.send_unacked(GOODBYE)
            self._give_up(now, why)

    def reconfigure(self, now: float, settings: TunnelSettings) -> None:
        """The link goes on over the paths that stay, unless its mode changes or none does."""
        before, self._settings = self._settings, settings
        if (before, self._keys) != (settings, self._identity.keys):
            self._keys = self._identity.keys
            self.handshakes.clear()
        gone = [each for each in self._uplinks if self._is_dropped(each)]
        spent = [each for each in self._uplinks if each in gone or self._has_lost_key(each)]
        is_cut_off = spent and not any(each.is_up for each in self._uplinks if each not in spent)
        if is_cut_off or (before.mode, before.redundancy) != (settings.mode, settings.redundancy):
            self.close(now, CloseReason.RECONFIGURED)
        for uplink in spent:
            self._hang_up(uplink)
            uplink.review(now, is_quiet=True)
        self._uplinks = [each for each in self._uplinks if each not in gone]
        free = (n for n in range(MAX_PATHS) if all(n != each.number for each in self._uplinks))
        for path in settings.paths:
            if path not in before.paths:
                self._uplinks.append(Uplink(now, settings.peer, self._output, path, next(free)))

    def _is_dropped(self, uplink: Uplink) -> bool:
        return uplink.settings is not None and uplink.settings not in self._settings.paths

    def _has_lost_key(self, uplink: Uplink) -> bool:
        return bool(uplink.secrets and uplink.secrets.keys.psk not in self._identity.keys)

    def ends(self) -> set[str]:
        return {each.address.host for each in self._uplinks}

    def secrets(self) -> list[Secrets]:
        return [each.secrets for each in self._uplinks if each.path and each.secrets]

    def status(self, now: float) -> dict[str, Any]:
        silence = "no path answers" if self._uplinks else "waiting for its call"
        return {
            "peer": self._settings.peer,
            "mode": str(self._settings.mode),
            "up": self._link is not None,
            "trouble": None if self._link else str(self.refusal or silence),
            "paths": [uplink.status(now) for uplink in self._uplinks],
        }

    def receive(self, now: float, path: Path, sender: Address, batch: list[bytes]) -> None:
        if link := self._link:
            link.receive(now, path, sender, batch)
            if link.close_reason:
                self._give_up(now, link.close_reason)

    # Handshakes

    def _call(self, now: float, uplink: Uplink) -> None:
        assert uplink.number is not None
        self.handshakes.expire(now)
        parameters = self._parameters(uplink.number, is_metered=uplink.is_metered)
        key = uplink.key_to_call_with(self._identity.keys)
        call = self.handshakes.initiate(now, self._peer, ANY_BOOT, key, parameters)
        self._output.send_on_path(uplink.interface, uplink.address, call)
        uplink.called(now, jitter=self._identity.random(1)[0] / 1024)

    def answer(self, now: float, interface: str, sender: Address, call: Greeting) -> None:
        """The call may be a replay, so nothing changes until the caller uses the session."""
        theirs = TunnelParameters.decode(call.hello.parameters)
        ours = self._find(theirs.path, interface, sender)
        if ours and ours.settings and not ours.is_up and self._peer < self._identity.peer.id:
            # Both ends call on this path. If each took its own answer, no session would pair.
            self._withdraw(self._peer, ours.number)
        parameters = self._parameters(
            theirs.path, is_metered=bool(ours and ours.settings and ours.settings.is_metered)
        )
        self.handshakes.expire(now)
        self._output.send_on_path(interface, sender, self.handshakes.respond(now, call, parameters))

    def answered(self, now: float, sender: Address, established: Established) -> None:
        parameters = TunnelParameters.decode(established.hello.parameters)
        if not (uplink := next((e for e in self._uplinks if e.number == parameters.path), None)):
            raise RejectedError
        self._connect(now, uplink, established, uplink.interface, Address(sender.host, sender.port))

    def confirmed(
        self, now: float, interface: str, sender: Address, established: Established
    ) -> Path:
        """The caller has used the session that we offered."""
        number = TunnelParameters.decode(established.hello.parameters).path
        if number >= MAX_PATHS:
            raise RejectedError(Drop.TABLE_FULL)
        self._check_link(now, established)
        uplink = self._find(number, interface, sender)
        if not uplink:
            uplink = Uplink(now, self._settings.peer, self._output)
            self._uplinks.append(uplink)
        uplink.their_number = number
        return self._connect(now, uplink, established, interface, sender)

    def _find(self, their_number: int, interface: str, sender: Address) -> Uplink | None:
        known = (each for each in self._uplinks if each.their_number == their_number)
        listed = (e for e in self._uplinks if e.their_number is None and e.is_at(interface, sender))
        return next(known, None) or next(listed, None)

    def _parameters(self, path: int, *, is_metered: bool) -> bytes:
        return TunnelParameters(
            self._peer, self._token, self._settings.mode, path, is_metered
        ).encode()

    def _withdraw(self, callee: bytes, path: int | None) -> None:
        """Forget the unfinished calls to that node on that path."""
        self.handshakes.withdraw(
            lambda said: (
                (parameters := TunnelParameters.decode(said)).to == callee
                and parameters.path == path
            )
        )

    # Paths and the link

    def _connect(
        self, now: float, uplink: Uplink, established: Established, interface: str, address: Address
    ) -> Path:
        hello, parameters = established.hello, TunnelParameters.decode(established.hello.parameters)
        self._check_link(now, established)
        self._withdraw(self._peer, uplink.number)
        self._withdraw(self._identity.peer.id, uplink.their_number)
        self._hang_up(uplink)
        link = self._link or TunnelLink(
            now,
            hello,
            self._settings,
            TunnelMode(parameters.mode),
            self._output,
            self._listener,
            is_contact=is_contact(self._identity.peer.role, hello.peer.role),
        )
        uplink.is_metered = parameters.is_metered or bool(
            uplink.settings and uplink.settings.is_metered
        )
        path = Path(
            now, established, interface, address, uplink.stats, self._output, link,
            is_metered=uplink.is_metered,
        )  # fmt: skip
        link.paths.append(path)
        uplink.connect(path, established.secrets, self._identity.keys)
        uplink.review(now)
        self._sessions[path.session.index] = self, path
        if not self._link:
            self._link, self._theirs, self.refusal = link, hello.peer.boot + parameters.token, None
            self._listener.link_began(now, link, replaces=None)
        return path

    def _check_link(self, now: float, established: Established) -> None:
        """End the link if the peer has given it up. A late handshake must not bring one back."""
        boot = established.hello.peer.boot
        theirs = boot + TunnelParameters.decode(established.hello.parameters).token
        if theirs in self._spent:
            link = self._link
            if link and boot != link.peer.boot and established.asked_at > link.stats.since:
                # The boot that we took for restarted has just finished a new handshake.
                self._output.report_problem(now, NameUsedTwice(link.peer.name), link.interface)
            raise RejectedError(Drop.NO_SESSION)
        if self._link and theirs != self._theirs:
            self._spent.append(self._theirs)
            self._end(
                now,
                CloseReason.FORGOT_US if boot == self._link.peer.boot else CloseReason.RESTARTED,
            )

    def _hang_up(self, uplink: Uplink) -> None:
        if self._link and (path := uplink.path):
            uplink.path = None
            del self._sessions[path.session.index]
            self._link.remove_path(path)

    def _give_up(self, now: float, why: CloseReason) -> None:
        self._end(now, why)
        self._token = self._identity.random(TOKEN_BYTES)
        self._spent.clear()
        self.handshakes.settle(self._peer)

    def _end(self, now: float, why: CloseReason) -> None:
        if link := self._link:
            link.release(now, inf)
            for uplink in self._uplinks:
                self._hang_up(uplink)
                uplink.review(now, is_quiet=True)
            self._link = None
            self._listener.link_ended(now, link, why)
