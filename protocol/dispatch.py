"""Dispatches link events and received messages to the parts of the node that handle them."""

from .common.drops import Drop
from .common.events import CloseReason, LinkBegan, LinkEnded, OtherMode
from .common.names import NodeId, node_id
from .common.settings import Role, Settings
from .custody.forwarder import ParcelForwarder
from .forwarding.egress import Egress
from .forwarding.forwarder import PacketForwarder
from .forwarding.source_filter import SourceFilter
from .link.base import Link
from .link.neighbours import NeighbourTable
from .mobility.mobile import MobileAgent
from .mobility.station import StationAgent
from .output import OutputBuffer
from .routing.flooding import Flooding
from .routing.membership import Membership
from .routing.survey import Survey
from .wire.codec import RejectedError
from .wire.frames import (
    PACKET_TYPE,
    Message,
    MessageType,
    QueueReport,
    decode_node_values,
    decode_reports,
)
from .wire.gossip import Gossip
from .wire.packet import Packet

_SHADOW = MessageType.SHADOW  # an enum member is slow to look up, and each packet needs this


class Dispatch:
    """Receives the link events and messages of all interfaces and tunnels, as their
    LinkListener."""

    def __init__(
        self,
        settings: Settings,
        neighbours: NeighbourTable,
        survey: Survey,
        flooding: Flooding,
        packets: PacketForwarder,
        parcels: ParcelForwarder,
        egress: Egress,
        membership: Membership,
        source_filter: SourceFilter,
        visit_agent: MobileAgent | StationAgent | None,
        output: OutputBuffer,
    ) -> None:
        self._visit_agent = visit_agent
        self._here = node_id(settings.name)
        self._mode = settings.mode
        self._has_store = settings.has_store
        self._neighbours = neighbours
        self._survey = survey
        self._flooding = flooding
        self._role = settings.role
        self._packets = packets
        self._parcels = parcels
        self._egress = egress
        self._membership = membership
        self._check_source = source_filter.check
        self._output = output

    def link_began(self, now: float, link: Link, replaces: Link | None) -> None:
        """Register a new link. After a rekey, `replaces` is the old link, and no event is
        logged."""
        self._neighbours.add(now, link)
        self._membership.link_began(link)
        self._survey.link_began(now, link)
        self._flooding.link_began(now, link, replaces)
        self._packets.add_link(now, link)
        self._parcels.add_link(now, link, is_rekeyed=replaces is not None)
        if replaces:
            link.continue_from(replaces)
            self._end_visit(now, replaces)
            self._neighbours.remove(now, replaces)
            self._membership.link_ended(replaces)
            self._packets.remove_link(now, replaces)
            self._parcels.remove_link(now, replaces)
            self._survey.link_replaced(replaces, link)
        else:
            self._output.emit(LinkBegan(link.peer.name, link.interface, link.is_contact))
            if link.mode is not self._mode:
                other = OtherMode(link.peer.name, link.mode, self._mode)
                self._output.report_problem(now, other, link.peer.name)
        if self._visit_agent and self._is_visit(link):
            self._visit_agent.link_began(now, link)

    def link_ended(self, now: float, link: Link, why: CloseReason) -> None:
        self._end_visit(now, link)
        self._neighbours.remove(now, link)
        self._membership.link_ended(link)
        self._flooding.link_ended(now, link)
        self._packets.remove_link(now, link)
        self._parcels.remove_link(now, link)
        ended_at = link.heard_at if why is CloseReason.SILENT else link.interrupted_at or now
        self._survey.link_ended(now, link, ended_at)
        seconds = ended_at - link.stats.since
        self._output.emit(
            LinkEnded(link.peer.name, link.interface, link.is_contact, why, seconds, link.stats)
        )

    def message_received(self, now: float, link: Link, message: Message) -> None:
        """Pass a message to its handler. A message of unknown type (`topic`) is from a later
        release, and is skipped."""
        try:
            if message.topic == PACKET_TYPE:
                self._packet_arrived(now, link, Packet.decode(now, message.body))
                return
            match message.topic:
                case MessageType.TRAIN if message.body:
                    self._packet_arrived(now, link, Packet.decode_train(now, message.body))
                case MessageType.TRAIN:
                    link.note_trains()
                case MessageType.ROUTED:
                    self._packet_arrived(now, link, Packet.decode_routed(now, message.body))
                case MessageType.SHADOW:
                    self._packet_arrived(now, link, Packet.decode_shadow(now, message.body))
                case MessageType.LEVELS:
                    self._packets.levels_received(link, decode_node_values(message.body))
                case MessageType.CARGO | MessageType.PARCEL if self._has_store:
                    is_new = message.topic == MessageType.CARGO
                    self._parcels.parcel_received(
                        now,
                        link,
                        message.body,
                        has_envelope=is_new,
                        awaits_records=self._membership.is_behind(link),
                    )
                case MessageType.CARGO_CUSTODY | MessageType.CUSTODY:
                    is_new = message.topic == MessageType.CARGO_CUSTODY
                    self._parcels.custody_received(now, link, message.body, has_lanes=is_new)
                case MessageType.SURVEY:
                    if stranger := self._survey.message_received(now, link, message.body):
                        self._parcels.peer_forgot_us(now, link, stranger)
                case MessageType.REOPEN:
                    for report in decode_reports(message.body):
                        link.note_report(report)
                case MessageType.ENTRY:
                    is_behind = self._membership.is_behind(link)
                    self._flooding.entry_received(now, link, message.body, awaits_records=is_behind)
                case MessageType.SUMMARY:
                    self._flooding.distribution.summary_received(now, link, message.body)
                case MessageType.HOLDINGS:
                    self._membership.holdings_received(link, message.body)
                case MessageType.RECORDS:
                    self._membership.records_received(link, message.body)
                case MessageType.OFFER | MessageType.WAYBILL if (
                    self._visit_agent and self._is_visit(link)
                ):
                    self._visit_agent.message_received(now, link, message.topic, message.body)
        except RejectedError as rejected:
            # The datagram is acknowledged as a whole, so its other messages must still be handled.
            self._output.drop(rejected.reason)

    def report(self, now: float, link: Link, destination: NodeId) -> QueueReport:
        return self._packets.report(now, link, destination)

    def backlogs(self) -> dict[NodeId, int]:
        return self._packets.backlogs()

    def gossip_at(self, interface: str) -> float:
        return self._flooding.distribution.gossip_at(interface)

    def take_gossip(self, now: float, interface: str, space: int, used: int) -> Gossip | None:
        return self._flooding.distribution.take_gossip(now, interface, space, used)

    def gossip_received(self, now: float, link: Link, gossip: Gossip) -> None:
        self._flooding.gossip_received(now, link, gossip)

    def _end_visit(self, now: float, link: Link) -> None:
        if self._visit_agent and self._is_visit(link):
            self._visit_agent.link_ended(now, link)

    def _is_visit(self, link: Link) -> bool:
        """Is this a contact between a mobile and a gateway, and not one between two mobiles?"""
        return link.is_contact and Role.GATEWAY in (self._role, link.peer.role)

    def _packet_arrived(self, now: float, link: Link, packet: Packet) -> None:
        """Relay a packet, or deliver it if it is addressed to this node."""
        link.count_received(packet)
        self._check_source(link, packet)
        if packet.destination != self._here:
            queue = packet.next_gateway or packet.destination
            if self._packets.relay(now, link, packet):
                link.schedule_report(queue)
        elif packet.topic is _SHADOW:
            self._output.drop(Drop.SHADOW)
        else:
            self._egress.accept(packet)
