"""Plays a scenario's contacts, vehicle trips and faults, on simulated or real nodes alike.

A *contact* is a period in which an intermittent link is up. A *cut* is a fault that breaks a link,
and an *outage* is one that kills a node. The *back end* is what runs the nodes and links.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from ferryd.daemon.control_client import Document

from .autopilot import Autopilot
from .channel.event_queue import EventQueue
from .channel.parameters import LinkCondition, LinkProfile
from .history import History
from .scenario.model import ContactWindow, Cut, Link, Node, Outage, Scenario
from .trips import TripLog


class Backend(Protocol):
    """The links and nodes that playback controls, whether simulated or real."""

    def set_condition(self, link: Link, condition: LinkCondition) -> None: ...

    def kill(self, node: Node, *, wipes: bool) -> None:
        """Kill the node, which may be down already. With `wipes`, also delete its store."""

    def start(self, node: Node) -> None: ...

    def ask_route(self, node: Node, request: Document) -> Document | None:
        """Send the node a `ferry route` request. Returns None while the node is down."""


class PlaybackListener(Protocol):
    """Receives what playback has done, for the run's record."""

    trip_logs: list[TripLog]
    history: History

    def link_changed(self, seconds: float, link: Link, *, is_up: bool) -> None: ...

    def fault(self, seconds: float, subject: str, what: str) -> None: ...


@dataclass(slots=True)
class _LinkPlayback:
    """The contact and the cuts from which a link's condition is derived."""

    condition: LinkCondition  # the condition that was last given to the back end
    profiles: tuple[LinkProfile, ...]
    is_in_contact: bool
    contacts: int = 0  # the number of contacts begun so far, which also identifies the latest
    spent: int = 0  # the latest contact that ended by reaching its limit of packets
    cuts: list[Cut] = field(default_factory=list)  # the cuts that are in force now


class Playback:
    """Schedules a scenario's events on the event queue when created. The caller runs the queue."""

    def __init__(
        self,
        scenario: Scenario,
        event_queue: EventQueue,
        backend: Backend,
        listener: PlaybackListener,
        clock: Callable[[], float],
    ) -> None:
        """`clock` gives the time at which an event really runs, which may be after it was due."""
        self._links = scenario.links
        self._event_queue = event_queue
        self._backend = backend
        self._listener = listener
        self._clock = clock
        self._states = [
            _LinkPlayback(link.first_condition(), link.profiles, not link.is_scheduled)
            for link in self._links
        ]
        self._down_until: dict[Node, float] = {}
        for schedule in scenario.schedules:
            windows = schedule.windows(scenario.seed)
            if first := next(windows, None):
                event_queue.at(first.start, self._open, first, windows)
        for trip_log in listener.trip_logs:
            ask = partial(backend.ask_route, trip_log.chooser.mobile)
            Autopilot(trip_log.chooser, event_queue, ask, self._set_contact, trip_log)
        for node in scenario.nodes:
            if node.start:  # the back end has left it switched off
                listener.history.killed(0.0, node, wipes=False)
                self._down_until[node] = node.start
                event_queue.at(node.start, self._start, node)
        for outage in scenario.outages:
            event_queue.at(outage.start, self._kill, outage)
        for cut in scenario.cuts:
            event_queue.at(cut.start, self._cut, cut)

    def contact_spent(self, link: int, contact: int) -> None:
        """End a contact that has carried its limit of packets, unless a later one has begun."""
        if self._states[link].contacts == contact:
            self._states[link].spent = contact
            self._set_contact(link, False)

    def _set_contact(self, link: int, is_in_contact: bool) -> None:
        self._states[link].contacts += is_in_contact
        self._states[link].is_in_contact = is_in_contact
        self._update(link)

    def _open(
        self, window: ContactWindow, later: Iterator[ContactWindow], is_new: bool = True
    ) -> None:
        state = self._states[window.link]
        if window.resumes:
            state.is_in_contact = state.spent != state.contacts
        elif is_new:
            state.contacts += 1
            state.is_in_contact = True
        state.profiles = window.profiles or state.profiles
        self._update(window.link)
        self._event_queue.at(window.end, self._close, window, later, state.contacts)

    def _close(self, window: ContactWindow, later: Iterator[ContactWindow], contact: int) -> None:
        following = next(later, None)
        if following and following.link == window.link and following.start <= window.end:
            # Adjoining windows that have their own profiles come from a contact plan. They are one
            # contact whose rate or delay changes.
            self._open(following, later, is_new=not following.profiles)
            return
        # A mobile's next tour may have begun a contact on this link at this very instant.
        if self._states[window.link].contacts == contact:
            self._set_contact(window.link, False)
        if following:
            self._event_queue.at(following.start, self._open, following, later)

    def _cut(self, cut: Cut) -> None:
        self._states[cut.link].cuts.append(cut)
        self._report_cut(cut, "cut")
        self._update(cut.link)
        self._event_queue.at(cut.end, self._restore, cut)

    def _restore(self, cut: Cut) -> None:
        cuts = self._states[cut.link].cuts
        cuts.remove(cut)
        if all(other.pair != cut.pair for other in cuts):
            self._report_cut(cut, "mended")
        self._update(cut.link)

    def _report_cut(self, cut: Cut, what: str) -> None:
        link = self._links[cut.link]
        if cut.pair:
            what += " between " + " and ".join(link.ends[index].name for index in cut.pair)
        self._listener.fault(self._clock(), link.name, what)

    def _update(self, number: int) -> None:
        """Recompute a link's condition, and pass any change to the back end and the listener."""
        link, state = self._links[number], self._states[number]
        full_cuts = [cut for cut in state.cuts if not cut.pair]
        pairs = [cut.pair for cut in state.cuts if cut.pair]
        out_of_range = link.out_of_range
        if pairs:
            out_of_range = out_of_range.union(pairs, [(b, a) for a, b in pairs])
        has_carrier = state.is_in_contact or link.is_silent
        condition = LinkCondition(
            state.profiles,
            has_carrier=has_carrier and all(cut.is_silent for cut in full_cuts),
            is_open=state.is_in_contact and not full_cuts,
            out_of_range=out_of_range,
            contact=state.contacts,
            packets=link.packets,
        )
        before, state.condition = state.condition, condition
        if condition != before:
            self._backend.set_condition(link, condition)
            self._listener.history.link_changed(self._clock(), link, condition)
        if condition.is_open != before.is_open:
            self._listener.link_changed(self._clock(), link, is_up=condition.is_open)

    def _kill(self, outage: Outage) -> None:
        self._backend.kill(outage.node, wipes=outage.wipes)
        self._listener.history.killed(self._clock(), outage.node, wipes=outage.wipes)
        what = "killed and wiped" if outage.wipes else "killed"
        self._listener.fault(self._clock(), outage.node.name, what)
        # A node with overlapping outages stays down until the last one ends. But an outage of zero
        # length (an immediate restart) ends them all.
        earlier = self._down_until.get(outage.node, 0.0) if outage.end > outage.start else 0.0
        self._down_until[outage.node] = max(earlier, outage.end)
        self._event_queue.at(outage.end, self._start, outage.node)

    def _start(self, node: Node) -> None:
        if self._down_until.get(node) == self._event_queue.now:
            del self._down_until[node]
            self._backend.start(node)
            self._listener.history.started(self._clock(), node)
            self._listener.fault(self._clock(), node.name, "started")


class _Rehearsal:
    """A back end with no nodes, and a listener that keeps only the history."""

    def __init__(self) -> None:
        self.trip_logs: list[TripLog] = []
        self.history = History()

    def _ignore(self, *_arguments: object, **_options: object) -> None:
        pass

    set_condition = kill = start = ask_route = link_changed = fault = _ignore


def rehearse(scenario: Scenario) -> History:
    """Return the contacts and outages that a run with this seed would have, without running any
    node. Mobiles that choose their routes stay at home."""
    event_queue, rehearsal = EventQueue(), _Rehearsal()
    Playback(scenario, event_queue, rehearsal, rehearsal, lambda: event_queue.now)
    while event_queue.next_at <= min(scenario.duration, rehearsal.history.full_at):
        event_queue.advance(event_queue.next_at)
    return rehearsal.history
