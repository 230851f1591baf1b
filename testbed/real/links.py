"""The links between namespaces: shaped veth pairs where those suffice, or else the emulator."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from math import inf
from pathlib import Path
from typing import Any

from ferryd.testbed.channel.medium import FrameDrop
from ferryd.testbed.channel.parameters import LinkCondition
from ferryd.testbed.scenario.model import Link, Node, Scenario

from . import emulator
from .emulator import (
    Command,
    ContactLimitReached,
    EmulatorStats,
    SetCondition,
    StatsReply,
    emulator_interface,
)
from .netns import Namespace
from .processes import HelperProcess

_FIRST_EMULATOR_IFINDEX = 1000
"""First interface index in the emulator's namespace, well above any that a node uses. The kernel
reports a lost carrier at once only if the two ends of a veth pair have different indexes."""


class LabLinks:
    """Creates a scenario's links between namespaces, changes their state and rates, and reads their
    counters. It starts the emulator if any link needs it."""

    def __init__(
        self,
        scenario: Scenario,
        namespaces: Mapping[Node, Namespace],
        stack: ExitStack,
        folder: Path | None = None,
    ) -> None:
        """`folder` is where the ports of serial lines appear, if the scenario has any."""
        self._links = scenario.links
        self._namespaces = namespaces
        self._conditions: dict[int, LinkCondition] = {}
        # Notices that a contact reached its packet limit, received while waiting for statistics.
        self._finished: list[ContactLimitReached] = []
        self._emulator_namespace: Namespace | None = None
        self._emulator: HelperProcess | None = None
        if emulated := [link for link in scenario.links if link.is_emulated]:
            self._emulator_namespace = stack.enter_context(closing(Namespace()))
            self._emulator_namespace.disable_ipv6()
            self._emulator = stack.enter_context(
                closing(HelperProcess(emulator.__name__, self._emulator_namespace))
            )
            self._emulator.send((emulated, scenario.seed, folder))
            self._emulator.receive()  # wait until the emulator is ready
        ends = [(link, node) for link in emulated if not link.serial for node in link.ends]
        for index, (link, node) in enumerate(ends, start=_FIRST_EMULATOR_IFINDEX):
            self._connect_to_emulator(link, node, index)
        for link in scenario.links:
            if not link.is_emulated:
                self._connect_directly(link)
            for node in link.ends if link.path else ():
                namespaces[node].add_address(link.interface(node), link.path_address(node), 30)
            self.set_condition(link, link.first_condition())

    def set_condition(self, link: Link, condition: LinkCondition) -> None:
        before, self._conditions[link.number] = self._conditions.get(link.number), condition
        if link.is_emulated:
            self._send(SetCondition(link.number, condition))
        elif not before or before.profiles != condition.profiles:
            for node, profile in zip(link.ends, condition.profiles, strict=True):
                if before or profile.bytes_per_second < inf:
                    self._namespaces[node].shape(link.interface(node), profile, link.mtu)
        # On a serial line, the emulator plugs the modems in and out.
        if not link.serial and condition.has_carrier != bool(before and before.has_carrier):
            state = "up" if condition.has_carrier else "down"
            if link.is_emulated and self._emulator_namespace:
                self._emulator_namespace.set_link(
                    *(emulator_interface(link, node) for node in link.ends), state=state
                )
            else:
                self._namespaces[link.ends[0]].set_link(link.interface(link.ends[0]), state=state)

    def finished_contacts(self) -> list[ContactLimitReached]:
        """Return the contacts (periods in which a link is up) that have reached their packet limit
        since the last call."""
        finished = [*self._finished, *(self._emulator.poll_messages() if self._emulator else ())]
        self._finished = []
        return finished

    def reset_emulator_stats(self) -> None:
        self._send(Command.RESET_STATS)

    def emulator_stats(self) -> EmulatorStats | None:
        """How well the emulator has kept up, or None if no link is emulated."""
        reply = self._ask_stats()
        return reply.stats if reply else None

    def counters(self) -> dict[str, dict[str, Any]]:
        """Each link's frames, bytes and drops, by link name."""
        reply = self._ask_stats()
        emulated = reply.link_counters if reply else {}
        return {
            link.name: emulated.get(link.number) or self._kernel_counters(link)
            for link in self._links
        }

    def _send(self, command: object) -> None:
        if self._emulator:
            self._emulator.send(command)

    def _ask_stats(self) -> StatsReply | None:
        if not self._emulator:
            return None
        self._emulator.send(Command.GET_STATS)
        while not isinstance(answer := self._emulator.receive(), StatsReply):
            self._finished.append(answer)
        return answer

    def _kernel_counters(self, link: Link) -> dict[str, Any]:
        ends = [self._namespaces[node].tx_counters(link.interface(node)) for node in link.ends]
        frames, size, no_carrier, overflowed = map(sum, zip(*ends, strict=True))
        drops = {FrameDrop.OUT_OF_RANGE: no_carrier, FrameDrop.QUEUE_FULL: overflowed}
        sent = [end[1] for end in ends]
        rates = (profile.bytes_per_second for profile in self._conditions[link.number].profiles)
        return {
            "frames": frames,
            "bytes": size,
            "airtime": sum(each / rate for each, rate in zip(sent, rates, strict=True)),
            "sent_bytes": dict(zip(link.names, sent, strict=True)),
            "drops": {str(k): n for k, n in drops.items() if n},
        }

    def _connect_directly(self, link: Link) -> None:
        """Join a link's two nodes by a veth pair. The first end is left down."""
        one, other = link.ends
        here, there = self._namespaces[one], self._namespaces[other]
        here.wire(link.interface(one), there, link.interface(other), mtu=link.mtu)
        here.disable_tx_offload(link.interface(one))
        there.disable_tx_offload(link.interface(other))
        there.set_link(link.interface(other), state="up")

    def _connect_to_emulator(self, link: Link, node: Node, index: int) -> None:
        """Join a node to the emulator by a veth pair. The emulator's end is left down."""
        assert self._emulator_namespace
        here, interface = self._namespaces[node], link.interface(node)
        self._emulator_namespace.wire(
            emulator_interface(link, node), here, interface, mtu=link.mtu, index=index
        )
        here.disable_tx_offload(interface)
        here.set_link(interface, address=link.hardware_address(node).hex(":"), state="up")
