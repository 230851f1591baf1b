"""The UDP sockets, one for each IP family, that carry everything between neighbours.

A *link* reaches neighbours on a configured local interface, and finds them by *beacons* (discovery
hellos). A tunnel *path* reaches a remote peer. A *pktinfo* is a packed in_pktinfo or in6_pktinfo.
"""

import errno
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address

from ferryd.daemon.config.node_file import Config
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.output import Datagram
from ferryd.protocol.wire.codec import TUNNEL_KINDS, DatagramKind
from ferryd.scheduler.queueing.access_class import BEST_EFFORT

from . import gso
from .interfaces import Interface, State
from .sockets import (
    IPV4,
    IPV6,
    PKTINFO_CMSG_BYTES,
    Ancillary,
    Family,
    bind_all,
    drop_for,
    family_of,
    may_mark,
)
from .tunnel_egress import TunnelEgress

_BROADCAST = "255.255.255.255"  # IPv4's limited broadcast address, for beacons
_ALL_NODES = "ff02::1"  # IPv6's link-local all-nodes multicast address, for beacons
_BEFORE_SESSION = (DatagramKind.CALL, DatagramKind.PATH_INTRODUCTION)  # may be sent to a host name
_READ_BYTES = 65535  # holds the largest UDP datagram or GRO batch
_ANCILLARY_BYTES = PKTINFO_CMSG_BYTES + gso.GRO_CMSG_BYTES  # holds a pktinfo and a GRO segment size
_GSO_REFUSALS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)
"""The errors with which the kernel may refuse a GSO batch whose datagrams it would send singly: for
example on an interface without checksum offload, or with IPsec."""


class Udp:
    """Sends and receives the datagrams of all links and tunnel paths, on one port."""

    def __init__(self, config: Config) -> None:
        self._port = config.port
        self._by_name = {link.interface: Interface(link.interface) for link in config.links}
        self._by_index: dict[int, Interface] = {}
        # The last ifindex that turned out not to be a configured interface. It is remembered so
        # that a flood of datagrams on that interface costs only one lookup.
        self._unused_index = 0
        self._sockets = bind_all(config.port, advice="set another 'port' on every node")
        self.sockets = list(self._sockets.values())
        mark = config.mark if may_mark(self.sockets[0]) else 0
        self.egress = TunnelEgress(config.settings, mark and mark + BEST_EFFORT)
        self._beacons: Counter[str] = Counter()  # IPv4 beacons sent, by interface
        self._priority_cmsgs = {family: family.priority_cmsgs(mark) for family in self._sockets}
        self._uses_gso = config.offloads and gso.has_gso(self.sockets[0])
        self._gso_refused_on: set[str] = set()  # interface names; "" for paths bound to none
        for each in self.sockets if config.offloads else ():
            gso.enable_gro(each)

    def update(self, interface: Interface) -> None:
        self._by_name[interface.name] = interface
        self._gso_refused_on.discard(interface.name)
        self._unused_index = 0
        self._index_interfaces()

    def forget(self, interface: str) -> None:
        del self._by_name[interface], self._beacons[interface]
        self._index_interfaces()

    def _index_interfaces(self) -> None:
        """Rebuild `_by_index`. Ports of one bridge share its ifindex, which maps to the UP port."""
        ordered = sorted(self._by_name.values(), key=lambda each: each.state is State.UP)
        self._by_index = {each.index: each for each in ordered}

    def index_of(self, interface: str) -> int:
        return self._by_name[interface].index

    def receive(
        self, source: socket.socket, limit: int
    ) -> Iterator[tuple[str, Address, list[bytes]]]:
        """Yields (interface, sender, batch), for about `limit` datagrams in all. The interface is
        "" if it is not one that we use."""
        family = IPV4 if source is self.sockets[0] else IPV6
        while limit > 0:
            try:
                data, ancillary, _, sender = source.recvmsg(_READ_BYTES, _ANCILLARY_BYTES)
            except OSError:  # the socket is empty, or has a one-off error, as after `ss -K`
                return
            batch, pktinfo = gso.split_received(data, ancillary)
            limit -= len(batch)
            index = family.index_in(pktinfo)
            if data[:1] in TUNNEL_KINDS:
                yield self.egress.name_of(index), Address(sender[0], sender[1], pktinfo), batch
                continue
            interface = self._by_index.get(index) or self._look_up_interface(index)
            is_beacon = data and data[0] == DatagramKind.BEACON
            if interface and is_beacon and family is IPV4 and _prefers_ipv6(interface, sender[0]):
                continue  # the same beacon also arrives over IPv6
            yield interface.name if interface else "", Address(sender[0], sender[1]), batch

    def send(self, datagram: Datagram) -> Drop | None:
        """Send one datagram. Returns the reason if it was dropped, and otherwise None."""
        to = datagram.to
        if to and datagram.data[0] in _BEFORE_SESSION and not to.via:
            return self._send_call(to, datagram)
        if to and datagram.data[:1] in TUNNEL_KINDS:
            return self._try_send(to, datagram)
        if not (interface := self._by_name.get(datagram.interface)):
            return Drop.INTERFACE_DOWN
        if to:
            return self._try_send(
                _around_arp(interface, to) if datagram.avoids_arp else to, datagram
            )
        destinations = [Address(_ALL_NODES, self._port)] * interface.has_ipv6
        if interface.ipv4:
            pktinfo = self._next_beacon_pktinfo(interface)
            destinations.insert(0, Address(_BROADCAST, self._port, pktinfo))
        failures = [self._try_send(each, datagram) for each in destinations]
        return None if None in failures else next(iter(failures), Drop.SEND_FAILED)

    def send_batch(self, batch: list[Datagram]) -> list[Drop]:
        """Send a batch, by GSO if possible. Returns a reason for each datagram that was dropped.

        If GSO is refused but the datagrams can be sent singly, GSO is turned off for the interface.
        """
        first, is_refused = batch[0], False
        is_long = len(batch) >= gso.MIN_DATAGRAMS and not first.avoids_arp
        if first.to and is_long and self._uses_gso_on(first.interface):
            try:
                self._send(first.to, first, [each.data for each in batch])
            except OSError as error:
                is_refused = error.errno in _GSO_REFUSALS
            else:
                return []
        failures = [failure for each in batch if (failure := self.send(each))]
        if is_refused and not failures:
            self._gso_refused_on.add(first.interface)
        return failures

    def close(self) -> None:
        for each in self.sockets:
            each.close()

    def _look_up_interface(self, index: int) -> Interface | None:
        """Find a configured interface whose ifindex is not yet in `_by_index`, by way of its name.
        A new interface's first datagram can arrive before netlink has announced the interface."""
        if index != self._unused_index:
            with suppress(OSError):
                if interface := self._by_name.get(socket.if_indextoname(index)):
                    return interface
            self._unused_index = index
        return None

    def _next_beacon_pktinfo(self, interface: Interface) -> bytes:
        """The pktinfo for the next IPv4 beacon. The source address rotates through the interface's
        subnets, since a neighbour may reach only one of them."""
        self._beacons[interface.name] += 1
        source = interface.ipv4[self._beacons[interface.name] % len(interface.ipv4)]
        return IPV4.by_interface(interface.index, source.ip.packed)[2]

    def _uses_gso_on(self, interface: str) -> bool:
        return self._uses_gso and interface not in self._gso_refused_on

    def _try_send(self, to: Address, datagram: Datagram) -> Drop | None:
        try:
            self._send(to, datagram, [datagram.data])
        except OSError as error:
            return drop_for(error)
        return None

    def _send_call(self, to: Address, call: Datagram) -> Drop | None:
        try:
            host = self.egress.begin_call(call.interface, to)
            self._send(to._replace(host=host), call, [call.data])
        except OSError as error:
            self.egress.call_failed(call.interface, to, error)
            return drop_for(error)
        return None

    def _send(self, to: Address, first: Datagram, batch: list[bytes]) -> None:
        family = family_of(to.host)
        if family not in self._sockets:
            raise OSError(0, "this machine has no IPv6")
        ancillary = [
            self._pktinfo_cmsg(family, to, first),
            *self._priority_cmsgs[family][first.priority],
        ]
        if len(batch) > 1:
            ancillary.append(gso.segment_cmsg(len(first.data)))
        self._sockets[family].sendmsg(batch, ancillary, 0, (to.host, to.port))

    def _pktinfo_cmsg(self, family: Family, to: Address, datagram: Datagram) -> Ancillary:
        """The control message that selects the datagram's interface and source address."""
        if to.via:
            return family.with_pktinfo(to.via)
        if datagram.data[:1] in TUNNEL_KINDS:
            return family.by_interface(*self.egress.index_and_source(datagram.interface, to.host))
        if interface := self._by_name.get(datagram.interface):
            return family.by_interface(interface.index)
        raise OSError(errno.ENODEV, "the interface is no link of ours")


def _around_arp(interface: Interface, to: Address) -> Address:
    """The broadcast address by which to reach a neighbour without ARP. Over IPv4 the datagram must
    come from the neighbour's subnet, so one that shares none with us is left as it is."""
    if family_of(to.host) is IPV6:
        return Address(_ALL_NODES, to.port)
    for own in interface.ipv4:
        if IPv4Address(to.host) in own.network:
            return Address(
                _BROADCAST, to.port, IPV4.by_interface(interface.index, own.ip.packed)[2]
            )
    return to


def _prefers_ipv6(interface: Interface, host: str) -> bool:
    """Should an IPv4 beacon from `host` be ignored in favour of IPv6? A sender outside the
    interface's subnets can be heard, but replies may not reach it."""
    number = int.from_bytes(socket.inet_aton(host))  # the ipaddress module is too slow here
    for net in (each.network for each in interface.ipv4):
        if number & int(net.netmask) == int(net.network_address):
            return False
    return interface.has_ipv6
