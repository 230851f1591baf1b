"""Very many destinations in virtual time, of which only the way to them is real."""

from collections import Counter
from dataclasses import replace
from ipaddress import ip_address

from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Role
from ferryd.protocol.routing.directory import MAX_LISTED, Entry, NodeDescription
from ferryd.protocol.wire.frames import MessageType, QueueReport
from ferryd.protocol.wire.packet import Packet

from .network import ip, ip_packet

_ROOM = 1000


class Crowd:
    """The edge tells of nodes behind it, and takes their packets as if it passed them on."""

    def __init__(self, edge, count):
        self.addresses = [ip_address("10.77.16.1") + n for n in range(count)]
        self.names = [f"far-{number}" for number in range(count)]
        self.arrived = Counter()  # by place
        self.refuses = set()  # places
        self._places = {node_id(name): place for place, name in enumerate(self.names)}
        dispatch, self._pass_on = edge.node._dispatch, edge.node._dispatch.message_received
        dispatch.message_received, dispatch.report = self._take, self._report
        self._announce(edge)

    def packets(self, source):
        return [ip_packet(ip(source), address) for address in self.addresses]

    def _announce(self, edge):
        """As a tree, since an entry lists only so many neighbours."""
        ids, flooding = list(self._places), edge.node._flooding
        for place, name in enumerate(self.names):
            parent = ids[(place - 1) // (MAX_LISTED - 1)] if place else node_id(edge.settings.name)
            children = ids[place * (MAX_LISTED - 1) + 1 :][: MAX_LISTED - 1]
            address = (self.addresses[place].packed,)
            node = NodeDescription(name, Role.NODE, "default", address, (parent, *children), {})
            entry = Entry(node, (1, b"boot"), edge.clock, node.encode())
            flooding.restore(edge.clock, entry.encode(edge.clock))
        describe = flooding._describe
        flooding._describe = lambda now: replace(own := describe(now), links=(*own.links, ids[0]))
        edge.reload()

    def _take(self, now, link, message):
        if message.topic != MessageType.PACKET:
            self._pass_on(now, link, message)
            return
        destination = Packet.decode(now, message.body).destination
        self.arrived[self._places[destination]] += 1
        link.owe_report(destination)

    def _report(self, _now, _link, destination):
        return QueueReport(
            destination, 0, 0 if self._places[destination] in self.refuses else _ROOM, 0
        )
