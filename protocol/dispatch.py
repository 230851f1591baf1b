"""Takes what radios and tunnels tell and ask to the parts of the node that it concerns."""

from .common.drops import Drop
from .common.events import LinkBegan, LinkEnded, OtherMode, Parting
from .common.names import NodeId, node_id
from .common.settings import Settings
from .custody.forwarder import Freight
from .forwarding.egress import Arrivals
from .forwarding.forwarder import Router
from .link.base import Link
from .link.neighbours import Neighbours
from .mobility.mobile import Helm
from .mobility.station import Station
from .output import Outbox
from .routing.flooding import Gossip
from .wire.codec import RejectedError
from .wire.frames import PACKET_TOPIC, Message, Report, Topic, decode_figures, decode_reports
from .wire.packet import Packet

_SHADOW = Topic.SHADOW


class Dispatch:
    """To links it is their host."""

    def __init__(
        self,
        settings: Settings,
        neighbours: Neighbours,
        gossip: Gossip,
        router: Router,
        freight: Freight,
        arrivals: Arrivals,
        outbox: Outbox,
    ) -> None:
        self.calls: Helm | Station | None = None  # our side of a mobile's, if we can have one
        self._here = node_id(settings.name)
        self._mode = settings.mode
        self._has_store = settings.has_store
        self._neighbours = neighbours
        self._gossip = gossip
        self._router = router
        self._freight = freight
        self._arrivals = arrivals
        self._outbox = outbox

    def link_began(self, now: float, link: Link, renews: Link | None) -> None:
        self._neighbours.add(now, link)
        self._gossip.link_began(now, link, renews)
        self._router.add_link(now, link)
        self._freight.add_link(link)
        if renews:
            link.tally = renews.tally
            self._end_call(now, renews)
            self._neighbours.remove(now, renews)
            self._router.remove_link(now, renews)
            self._freight.remove_link(now, renews)
        else:
            self._outbox.tell(LinkBegan(link.peer.name, link.interface, link.is_contact))
            if link.mode is not self._mode:
                other = OtherMode(link.peer.name, link.mode, self._mode)
                self._outbox.complain(now, other, link.peer.name)
        if self.calls and link.is_contact:
            self.calls.link_began(now, link)

    def link_ended(self, now: float, link: Link, why: Parting) -> None:
        self._end_call(now, link)
        self._neighbours.remove(now, link)
        self._gossip.link_ended(now, link)
        self._router.remove_link(now, link)
        self._freight.remove_link(now, link)
        seconds = (link.heard_at if why is Parting.SILENT else now) - link.tally.since
        self._outbox.tell(
            LinkEnded(link.peer.name, link.interface, link.is_contact, why, seconds, link.tally)
        )

    def message_received(self, now: float, link: Link, message: Message) -> None:
        """A topic that we do not know is a later release's, and is skipped."""
        try:
            if message.topic == PACKET_TOPIC:
                self._packet_arrived(now, link, Packet.decode(now, message.body))
                return
            match message.topic:
                case Topic.TRAIN if message.body:
                    self._packet_arrived(now, link, Packet.decode_train(now, message.body))
                case Topic.TRAIN:
                    link.note_trains()
                case Topic.ROUTED:
                    self._packet_arrived(now, link, Packet.decode_routed(now, message.body))
                case Topic.SHADOW:
                    shadow = Packet.decode(now, message.body)
                    shadow.topic = Topic.SHADOW
                    self._packet_arrived(now, link, shadow)
                case Topic.LEVELS:
                    self._router.levels_received(link, decode_figures(message.body))
                case Topic.PARCEL if self._has_store:
                    self._freight.parcel_received(link, message.body)
                case Topic.CUSTODY:
                    self._freight.custody_received(now, link, message.body)
                case Topic.REOPEN:
                    for report in decode_reports(message.body):
                        link.note_report(report)
                case Topic.ENTRY:
                    self._gossip.entry_received(now, link, message.body)
                case Topic.SUMMARY:
                    self._gossip.summary_received(link, message.body)
                case Topic.OFFER | Topic.WAYBILL if self.calls and link.is_contact:
                    self.calls.message_received(now, link, message.topic, message.body)
        except RejectedError as rejected:  # the rest of the datagram is acknowledged, so go on
            self._outbox.drop(rejected.reason)

    def report(self, now: float, link: Link, destination: NodeId) -> Report:
        return self._router.report(now, link, destination)

    def backlogs(self) -> dict[NodeId, int]:
        return self._router.backlogs()

    def _end_call(self, now: float, link: Link) -> None:
        if self.calls and link.is_contact:
            self.calls.link_ended(now, link)

    def _packet_arrived(self, now: float, link: Link, packet: Packet) -> None:
        link.tally.received_packets += packet.count
        link.tally.received_bytes += len(packet.payload)
        if packet.destination != self._here:
            queue = packet.stop or packet.destination
            if self._router.relay(now, link, packet):
                link.owe_report(queue)
        elif packet.topic is _SHADOW:
            self._outbox.drop(Drop.SHADOW)
        else:
            self._arrivals.accept(packet)
