"""The log level and message of each event. The log and `ferry status` share these messages."""

import logging
from collections.abc import Iterable
from math import ceil
from typing import assert_never

from ferryd.daemon.common.units import format_count, format_duration, format_size
from ferryd.daemon.config.mobility import reason_text
from ferryd.protocol.common import events
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.events import Event
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import VERSION, DatagramKind
from ferryd.protocol.wire.mail import RESERVED_PREFIX

from .log import log

NO_BEACON_HINT = (
    "if a node is in range, check that both have the same 'port', that no firewall blocks it, and "
    "that IPv6 is on at both ends (or else that they share an IPv4 subnet)"
)
"""The advice given when no beacon (neighbour-discovery hello) is heard on an interface."""
SILENT_PORT_HINT = (
    "check that ferryd runs at the other end, that the modems have power and share a channel, and "
    "that 'baud' and 'framing' are the modem's"
)
"""The same advice for a serial port."""

_REFUSALS = {
    Drop.REVOKED: "its credential is revoked, or has been replaced by a later one",
    Drop.BORROWED_NAME: "it claims that name with another node's credential",
    Drop.BORROWED_ADDRESS: "it announces an address or subnet that its certificate lacks",
    Drop.UNKNOWN_KEY: "no certificate known here has its key",
}
"""Why a node is refused, by the counter of what was dropped."""


def log_event(event: Event) -> None:
    log.log(*describe(event), extra={"event": event})


def log_handshakes(datagrams: Iterable[Datagram]) -> None:
    """Log each outgoing unicast handshake datagram, at debug level."""
    for each in datagrams:
        if each.to and (kind := DatagramKind(each.data[0])) not in (
            DatagramKind.SESSION,
            DatagramKind.PATH,
        ):
            on_interface = f" on {each.interface}" if each.interface else ""
            log.debug("sent %s to %s%s", kind.name.lower(), each.to.endpoint(), on_interface)


def describe(event: Event) -> tuple[int, str]:
    """Return an event's log level and its message, which includes any remedy."""
    match event:
        case events.LinkBegan(peer, interface, is_contact=True):
            return logging.INFO, f"contact with {peer} begun on {interface}"
        case events.LinkBegan(peer, interface):
            return logging.INFO, f"neighbour {peer} found on {interface}"
        case events.LinkEnded(peer, interface, is_contact, why, seconds, moved):
            what = f"contact with {peer} ended" if is_contact else f"neighbour {peer} lost"
            sent = _traffic_text(moved.sent_packets, moved.sent_bytes, moved.sent_file_bytes)
            received = _traffic_text(
                moved.received_packets, moved.received_bytes, moved.received_file_bytes
            )
            return logging.INFO, (
                f"{what} on {interface} after {format_duration(seconds)} ({why}): "
                f"sent {sent}, received {received}"
            )
        case events.FileReceived(sender, path, size):
            return logging.INFO, f"received {path} ({format_size(size)}) from {sender}"
        case events.FileDelivered(recipient, name, size):
            return logging.INFO, f"receipt from {recipient} for {name} ({format_size(size)})"
        case events.MailReceived(sender, topic, size):
            return _mail_level(topic), f"message on {topic} ({format_size(size)}) from {sender}"
        case events.MailDelivered(recipient, topic, size):
            return _mail_level(topic), (
                f"receipt from {recipient} for a message on {topic} ({format_size(size)})"
            )
        case events.ChunksLost(recipient, name, size):
            return logging.WARNING, (
                f"{format_size(size)} of {name} went missing on the way to {recipient}; "
                "sending that part again"
            )
        case events.StoreNews(text, is_bad):
            return logging.WARNING if is_bad else logging.INFO, f"store: {text}"
        case events.RouteChosen(advice):
            what = f"next route: {advice.route}" if advice.route else "resting"
            return logging.INFO, f"{what}, {reason_text(advice.reason, advice.overdue)}"
        case events.TripEnded(trip):
            how = "abandoned" if trip.is_abandoned else "done"
            line = (
                f"trip on {trip.route} {how} after {format_duration(trip.seconds)}: picked up "
                f"{format_count(ceil(sum(trip.picked_up.values())), 'packet')}, cost {trip.cost:g}"
            )
            if trip.missed:
                return logging.WARNING, f"{line}; no contact with {', '.join(trip.missed)}"
            return logging.INFO, line
        case events.RoutesLearnt(mobile, routes):
            return logging.INFO, f"routes of {mobile} that call here: {', '.join(routes)}"
        case events.SubnetsAnnounced(name, subnets):
            return logging.INFO, f"subnets behind {name}: {', '.join(subnets) or 'none any more'}"
        case events.AddressUnknown(address):
            return logging.INFO, f"holding packets for {address} until a node announces it"
        case events.NoBeaconHeard(interface, seconds):
            # A port is named by its path, and no network interface's name has a slash.
            hint = SILENT_PORT_HINT if "/" in interface else NO_BEACON_HINT
            return logging.INFO, f"no beacon heard on {interface} in {seconds:.0f} s; {hint}"
        case events.OnlyNoise(interface):
            return logging.WARNING, (
                f"bytes arrive on {interface}, but form no frame: check that 'baud' and 'framing' "
                "suit the modem, and are the same on the other node"
            )
        case events.NoAnswer(peer, interface) if "/" in interface:
            return logging.WARNING, (
                f"we hear {peer} on {interface}, but it does not answer: it may be too far to "
                "hear us, or out of airtime, or the air may be slower than 'baud' and 'rate' say"
            )
        case events.NoAnswer(peer, interface):
            return logging.WARNING, (
                f"we hear {peer} on {interface}, but it does not answer: it may be too far to "
                "hear us, or a firewall may block our 'port' or IPv6 neighbour discovery; on a "
                "link with a round trip of minutes, the answer may be on its way"
            )
        case events.SmallerFrames(peer, interface, size):
            return logging.WARNING, (
                f"large datagrams do not reach {peer} on {interface}, so trying {size} bytes; "
                "set that link's 'mtu' to what it really carries"
            )
        case events.PathChanged(peer, path, is_up=True):
            return logging.INFO, f"tunnel to {peer}: path {path} is up"
        case events.PathChanged(peer, path):
            return logging.WARNING, f"tunnel to {peer}: path {path} has gone silent"
        case events.PathIsNarrow(peer, path, mtu):
            return logging.INFO, f"tunnel to {peer}: path {path} has an MTU of {mtu}"
        case events.CallsUnanswered(peer, path):
            return logging.WARNING, (
                f"tunnel to {peer}: no answer on path {path}; check that address, that no firewall "
                f"blocks it, and that {peer} trusts this node and has a [[tunnel]] that names it"
            )
        case events.CallRefused(caller, why):
            return logging.WARNING, f"refusing a tunnel with {caller}: {why}"
        case events.WrongKey(interface, sender):
            return logging.WARNING, (
                f"beacons from {sender} on {interface} fail authentication: it probably has a "
                "different network key; give both the same key_file, or credentials from one `ca`"
            )
        case events.OtherVersion(interface, sender, version):
            return logging.WARNING, (
                f"{sender} on {interface} speaks protocol version {version} and we speak "
                f"{VERSION}; upgrade the older node"
            )
        case events.RolesDoNotLink(peer, interface, role):
            return logging.INFO, (
                f"ignoring {role} {peer} on {interface}: a mobile links only with nodes that "
                'have role = "gateway" or "mobile"'
            )
        case events.OtherMode(peer, theirs, ours):
            mode = "a mode that we do not know" if theirs is None else f"mode {theirs}"
            return logging.WARNING, (
                f"{peer} routes in {mode} and we in mode {ours}, so packets may stall or get the "
                "wrong share; set the same 'mode' under [routing] on all nodes"
            )
        case events.PeerRefused(peer, reason):
            return logging.WARNING, f"refusing {peer}: {_REFUSALS.get(reason, reason)}"
        case events.NodeRevoked(name):
            return logging.INFO, f"{name} is revoked: nothing from it is taken here any more"
        case events.CredentialVoid(name, is_replaced):
            what = "has been replaced by a later one" if is_replaced else "is revoked"
            return logging.ERROR, (
                f"the credential of this node {what}, so other nodes refuse it; install the "
                f"latest that `ferry ca issue` makes for {name}"
            )
        case events.NameUsedTwice(name):
            return logging.WARNING, f"another node seems to be called {name} too; rename one"
        case events.VersionsSpent(name):
            return logging.WARNING, (
                f"the directory entry of {name} has reached its last version, so other nodes no "
                "longer learn of its changes; give this node another 'name'"
            )
        case events.AddressUsedTwice(address, names):
            return logging.WARNING, f"{' and '.join(names)} both have address {address}; change one"
        case events.SubnetUsedTwice(subnet, names):
            return logging.WARNING, (
                f"{' and '.join(names)} both announce the subnet {subnet}, and only the nearer "
                "gets its packets; unless they are routers of one site, renumber one"
            )
        case events.HeardTwice(peer, interface):
            return logging.WARNING, (
                f"we hear two interfaces of {peer} on {interface}, and keep to the one that has "
                "the link; list only one of them there, or upgrade it"
            )
        case events.OutsidePrefix(name, address):
            return logging.WARNING, (
                f"{name} has address {address}, outside the prefix of our 'address', so programs "
                "here have no route to it; use one prefix on all nodes"
            )
        case events.PacketsBarred(destination, priority):
            return logging.WARNING, (
                f"'carries' keeps {priority} packets off every route to {destination}, so they "
                "wait and expire; mark them with a higher class, or change 'carries'"
            )
        case events.MobileOverdue():
            return logging.WARNING, _overdue_text(event)
        case events.FilesOverdue(recipient, reason):
            return logging.WARNING, f"files for {recipient} are overdue: {reason}"
        case _:
            assert_never(event)


def _mail_level(topic: str) -> int:
    """A synced folder has log lines of its own, so its mail is only of use for debugging."""
    return logging.DEBUG if topic.startswith(RESERVED_PREFIX) else logging.INFO


def _overdue_text(event: events.MobileOverdue) -> str:
    """An absence counts only the time for which a node ran. So a stop that is switched off whenever
    the mobile comes cannot tell it from one that is gone."""
    mobile, stop, absent = event.mobile, event.stop, event.absent_seconds
    span = f"for {format_duration(absent)} of running time" if absent else "lately"
    gap = f"(usual gap {format_duration(event.usual_seconds)})"
    if event.is_this_mobile:
        return (
            f"files for {event.recipient} wait here: this mobile has not met {stop} {span} {gap}; "
            f"check that it still goes there, and that both are switched on when it does"
        )
    return (
        f"files for {event.recipient} wait for {mobile}, which has not been seen at {stop} {span} "
        f"{gap}; check that {stop} is switched on when it comes, or if it is gone for good, run "
        f"`ferry retire {mobile}`"
    )


def _traffic_text(packets: int, size: int, file_bytes: int) -> str:
    files = f" and {format_size(file_bytes)} of files" if file_bytes else ""
    return f"{format_count(packets, 'packet')} ({format_size(size)}){files}"
