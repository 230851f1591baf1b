"""Works out why an interface has no link, for the log and for status."""

from math import inf
from typing import NamedTuple

from ferryd.protocol.common import events
from ferryd.protocol.common.events import NoLinkReason, ProblemEvent
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.identity import Peer

SILENCE_SECONDS = 10.0
"""Over three beacons of a node that hears us. What was heard longer ago than this has left."""
TWIN_SECONDS = 0.2
"""A node with two keys sends each beacon under both. So one that we cannot read says nothing of
its sender, until this long has passed without its twin."""


class _Suspect(NamedTuple):
    boot: bytes
    sender: str
    heard_at: float


class Diagnosis:
    def __init__(self, now: float, interface: str, output: OutputBuffer) -> None:
        self._interface = interface
        self._output = output
        self._tell_of_silence_at = now + SILENCE_SECONDS
        self._trouble = NoLinkReason.SILENCE
        self._heard_at = -inf
        self._suspect: _Suspect | None = None
        self._read_boot, self._read_at = b"", -inf

    def trouble(self, now: float) -> NoLinkReason:
        return self._trouble if now - self._heard_at < SILENCE_SECONDS else NoLinkReason.SILENCE

    def review(self, now: float) -> None:
        if (suspect := self._suspect) and now >= suspect.heard_at + TWIN_SECONDS:
            self._suspect = None
            self._heard(
                now, NoLinkReason.WRONG_KEY, events.WrongKey(self._interface, suspect.sender)
            )
        if now >= self._tell_of_silence_at:
            self._tell_of_silence_at = inf
            self._output.emit(events.NoBeaconHeard(self._interface, SILENCE_SECONDS))

    def linked(self) -> None:
        self._tell_of_silence_at, self._heard_at = inf, -inf

    def readable(self, now: float, boot: bytes) -> None:
        self._read_boot, self._read_at = boot, now
        if self._suspect and self._suspect.boot == boot:
            self._suspect = None

    def is_twin(self, now: float, boot: bytes) -> bool:
        return boot == self._read_boot and now < self._read_at + TWIN_SECONDS

    def unreadable(self, now: float, boot: bytes, sender: str) -> None:
        self._suspect = self._suspect or _Suspect(boot, sender, now)

    def other_version(self, now: float, sender: str, version: int) -> None:
        problem = events.OtherVersion(self._interface, sender, version)
        self._heard(now, NoLinkReason.OTHER_VERSION, problem)

    def namesake(self, now: float, peer: Peer) -> None:
        self._heard(now, NoLinkReason.NAMESAKE, None)
        self._output.report_problem(now, events.NameUsedTwice(peer.name))

    def wrong_role(self, now: float, peer: Peer, *, is_new: bool) -> None:
        problem = events.RolesDoNotLink(peer.name, self._interface, peer.role)
        self._heard(now, NoLinkReason.ROLES, problem if is_new else None)

    def left_to_sibling(self, now: float) -> None:
        self._heard(now, NoLinkReason.SAME_LAN, None)

    def answering(self, now: float, peer: Peer, *, in_vain: bool) -> None:
        problem = events.NoAnswer(peer.name, self._interface)
        self._heard(now, NoLinkReason.NO_ANSWER, problem if in_vain else None)

    def _heard(self, now: float, trouble: NoLinkReason, problem: ProblemEvent | None) -> None:
        self._tell_of_silence_at = inf
        self._trouble, self._heard_at = trouble, now
        if problem:
            self._output.report_problem(now, problem, self._interface)
