"""Plays a scenario's contacts, trips and faults, the same in either back end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from ferryd.daemon.control_client import Document

from .autopilot import Autopilot
from .channel.event_queue import EventQueue
from .channel.parameters import Air, Condition
from .scenario.model import Cut, Link, Node, Outage, Scenario, Window
from .trips import TripLog


class Backend(Protocol):
    """A back end."""

    def set_condition(self, link: Link, condition: Condition) -> None: ...

    def kill(self, node: Node, *, wipes: bool) -> None:
        """It may be down already."""

    def start(self, node: Node) -> None: ...

    def ask_route(self, node: Node, request: Document) -> Document | None:
        """None while the node is down."""


class PlaybackListener(Protocol):
    voyages: list[TripLog]

    def link_changed(self, seconds: float, link: Link, *, is_up: bool) -> None: ...

    def fault(self, seconds: float, subject: str, what: str) -> None: ...


@dataclass(slots=True)
class _State:
    condition: Condition
    airs: tuple[Air, ...]
    is_in_contact: bool
    contacts: int = 0
    cuts: list[Cut] = field(default_factory=list)


class Playback:
    def __init__(
        self,
        scenario: Scenario,
        event_queue: EventQueue,
        stage: Backend,
        audience: PlaybackListener,
        clock: Callable[[], float],
    ) -> None:
        """`clock` tells when things really happen, which may be later than the agenda says."""
        self._links = scenario.links
        self._event_queue = event_queue
        self._stage = stage
        self._audience = audience
        self._clock = clock
        self._states = [
            _State(link.first_condition(), link.airs, not link.is_scheduled) for link in self._links
        ]
        self._down_until: dict[Node, float] = {}
        for schedule in scenario.schedules:
            windows = schedule.windows(scenario.seed)
            first = next(windows)
            event_queue.at(first.start, self._open, first, windows)
        for voyage in audience.voyages:
            ask = partial(stage.ask_route, voyage.charter.mobile)
            Autopilot(voyage.charter, event_queue, ask, self._set_contact, voyage)
        for outage in scenario.outages:
            event_queue.at(outage.start, self._kill, outage)
        for cut in scenario.cuts:
            event_queue.at(cut.start, self._cut, cut)

    def contact_spent(self, link: int, contact: int) -> None:
        """It has carried its limit of packets."""
        if self._states[link].contacts == contact:
            self._set_contact(link, False)

    def _set_contact(self, link: int, is_in_contact: bool) -> None:
        self._states[link].contacts += is_in_contact
        self._states[link].is_in_contact = is_in_contact
        self._update(link)

    def _open(self, window: Window, later: Iterator[Window], is_new: bool = True) -> None:
        state = self._states[window.link]
        if is_new:
            state.contacts += 1
            state.is_in_contact = True
        state.airs = window.airs or state.airs
        self._update(window.link)
        self._event_queue.at(window.end, self._close, window, later)

    def _close(self, window: Window, later: Iterator[Window]) -> None:
        following = next(later, None)
        if following and following.link == window.link and following.start <= window.end:
            self._open(following, later, is_new=not following.airs)  # a plan only changes the rate
            return
        self._set_contact(window.link, False)
        if following:
            self._event_queue.at(following.start, self._open, following, later)

    def _cut(self, cut: Cut) -> None:
        self._states[cut.link].cuts.append(cut)
        self._tell_of(cut, "cut")
        self._update(cut.link)
        self._event_queue.at(cut.end, self._mend, cut)

    def _mend(self, cut: Cut) -> None:
        cuts = self._states[cut.link].cuts
        cuts.remove(cut)
        if all(other.places != cut.places for other in cuts):
            self._tell_of(cut, "mended")
        self._update(cut.link)

    def _tell_of(self, cut: Cut, what: str) -> None:
        link = self._links[cut.link]
        if cut.places:
            what += " between " + " and ".join(link.ends[place].name for place in cut.places)
        self._audience.fault(self._clock(), link.name, what)

    def _update(self, number: int) -> None:
        link, state = self._links[number], self._states[number]
        whole = [cut for cut in state.cuts if not cut.places]
        pairs = [cut.places for cut in state.cuts if cut.places]
        condition = Condition(
            state.airs,
            has_carrier=(state.is_in_contact or link.is_silent) and all(c.is_silent for c in whole),
            is_open=state.is_in_contact and not whole,
            deaf=link.deaf.union(pairs, [(b, a) for a, b in pairs]) if pairs else link.deaf,
            contact=state.contacts,
            packets=link.packets,
        )
        before, state.condition = state.condition, condition
        if condition != before:
            self._stage.set_condition(link, condition)
        if condition.is_open != before.is_open:
            self._audience.link_changed(self._clock(), link, is_up=condition.is_open)

    def _kill(self, outage: Outage) -> None:
        self._stage.kill(outage.node, wipes=outage.wipes)
        what = "killed and wiped" if outage.wipes else "killed"
        self._audience.fault(self._clock(), outage.node.name, what)
        # Outages that overlap are one, but a restart ends any.
        earlier = self._down_until.get(outage.node, 0.0) if outage.end > outage.start else 0.0
        self._down_until[outage.node] = max(earlier, outage.end)
        self._event_queue.at(outage.end, self._start, outage.node)

    def _start(self, node: Node) -> None:
        if self._down_until.get(node) == self._event_queue.now:
            del self._down_until[node]
            self._stage.start(node)
            self._audience.fault(self._clock(), node.name, "started")
