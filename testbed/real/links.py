"""The links between namespaces: plain ones in the kernel, the rest through the emulator."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from math import inf
from typing import Any

from ferryd.testbed.channel.medium import Loss
from ferryd.testbed.channel.parameters import Condition
from ferryd.testbed.scenario.model import Link, Node, Scenario

from . import emulator
from .emulator import Change, Figures, Spent, Strain, far_end
from .netns import Namespace
from .processes import Helper

_FIRST_FAR_INDEX = 1000
"""The kernel tells of a lost carrier at once only if the two ends' indexes differ."""


class Cabling:
    def __init__(
        self, scenario: Scenario, namespaces: Mapping[Node, Namespace], stack: ExitStack
    ) -> None:
        self._links = scenario.links
        self._namespaces = namespaces
        self._conditions: dict[int, Condition] = {}
        self._spent: list[Spent] = []
        self._air: Namespace | None = None
        self._emulator: Helper | None = None
        if emulated := [link for link in scenario.links if link.is_emulated]:
            self._air = stack.enter_context(closing(Namespace()))
            self._air.silence_ipv6()
            self._emulator = stack.enter_context(closing(Helper(emulator.__name__, self._air)))
            self._emulator.tell((emulated, scenario.seed))
            self._emulator.answer()
        ends = [(link, node) for link in emulated for node in link.ends]
        for index, (link, node) in enumerate(ends, start=_FIRST_FAR_INDEX):
            self._lay_to_air(link, node, index)
        for link in scenario.links:
            if not link.is_emulated:
                self._lay(link)
            for node in link.ends if link.path else ():
                namespaces[node].add_address(link.interface(node), link.path_address(node), 30)
            self.set_condition(link, link.first_condition())

    def set_condition(self, link: Link, condition: Condition) -> None:
        before, self._conditions[link.number] = self._conditions.get(link.number), condition
        if link.is_emulated:
            self._tell(Change(link.number, condition))
        elif not before or before.airs != condition.airs:
            for node, air in zip(link.ends, condition.airs, strict=True):
                if before or air.bytes_per_second < inf:
                    self._namespaces[node].shape(link.interface(node), air, link.mtu)
        if condition.has_carrier != bool(before and before.has_carrier):
            state = "up" if condition.has_carrier else "down"
            if link.is_emulated and self._air:
                self._air.set_link(*(far_end(link, node) for node in link.ends), state=state)
            else:
                self._namespaces[link.ends[0]].set_link(link.interface(link.ends[0]), state=state)

    def spent_contacts(self) -> list[Spent]:
        """Those that have carried their limit since the last call."""
        spent, self._spent = [*self._spent, *(self._emulator.news() if self._emulator else ())], []
        return spent

    def reset_strain(self) -> None:
        self._tell(emulator.RESET)

    def strain(self) -> Strain | None:
        figures = self._figures()
        return figures.strain if figures else None

    def tallies(self) -> dict[str, dict[str, Any]]:
        figures = self._figures()
        emulated = figures.tallies if figures else {}
        return {link.name: emulated.get(link.number) or self._tally(link) for link in self._links}

    def _tell(self, order: object) -> None:
        if self._emulator:
            self._emulator.tell(order)

    def _figures(self) -> Figures | None:
        if not self._emulator:
            return None
        self._emulator.tell(emulator.ASK)
        while not isinstance(answer := self._emulator.answer(), Figures):
            self._spent.append(answer)
        return answer

    def _tally(self, link: Link) -> dict[str, Any]:
        ends = [self._namespaces[node].sent(link.interface(node)) for node in link.ends]
        frames, size, unheard, overflowed = map(sum, zip(*ends, strict=True))
        drops = {Loss.OUT_OF_RANGE: unheard, Loss.QUEUE_FULL: overflowed}
        return {
            "frames": frames,
            "bytes": size,
            "drops": {str(k): n for k, n in drops.items() if n},
        }

    def _lay(self, link: Link) -> None:
        """Leaves the first end down."""
        one, other = link.ends
        here, there = self._namespaces[one], self._namespaces[other]
        here.wire(link.interface(one), there, link.interface(other), mtu=link.mtu)
        here.imitate_wire(link.interface(one))
        there.imitate_wire(link.interface(other))
        there.set_link(link.interface(other), state="up")

    def _lay_to_air(self, link: Link, node: Node, index: int) -> None:
        """Leaves the far end down."""
        assert self._air
        here, interface = self._namespaces[node], link.interface(node)
        self._air.wire(far_end(link, node), here, interface, mtu=link.mtu, index=index)
        here.imitate_wire(interface)
        here.set_link(interface, address=link.hardware_address(node).hex(":"), state="up")
