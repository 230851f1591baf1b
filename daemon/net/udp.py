"""The UDP sockets, one for each IP family, that carry everything between neighbours."""

import errno
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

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
    PLACE_BYTES,
    Ancillary,
    Family,
    bind_all,
    drop_for,
    family_of,
    may_mark,
)
from .tunnel_egress import TunnelEgress

_EVERYONE = "255.255.255.255"
_EVERYONE6 = "ff02::1"
_READ_BYTES = 65535
_ANCILLARY_BYTES = PLACE_BYTES + gso.SIZE_BYTES
_REFUSALS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE)
"""Of a run as such: by an interface that computes no checksums, say, or by IPsec."""


class Udp:
    def __init__(self, config: Config) -> None:
        self._port = config.port
        self._by_name = {link.interface: Interface(link.interface) for link in config.links}
        self._by_index: dict[int, Interface] = {}
        self._unused_index = 0  # the last found to be no link's, so that a flood asks but once
        self._sockets = bind_all(config.port, cure="set another 'port' on every node")
        self.sockets = list(self._sockets.values())
        mark = config.mark if may_mark(self.sockets[0]) else 0
        self.exits = TunnelEgress(config.settings, mark and mark + BEST_EFFORT)
        self._beacons: Counter[str] = Counter()  # by interface
        self._classes = {family: family.classes(mark) for family in self._sockets}
        self._sends_runs = config.offloads and gso.can_send_runs(self.sockets[0])
        self._refuses_runs: set[str] = set()  # interfaces; "" for whichever the routes choose
        for each in self.sockets if config.offloads else ():
            gso.ask_for_runs(each)

    def update(self, interface: Interface) -> None:
        self._by_name[interface.name] = interface
        self._refuses_runs.discard(interface.name)
        self._unused_index = 0
        self._index_interfaces()

    def forget(self, interface: str) -> None:
        del self._by_name[interface], self._beacons[interface]
        self._index_interfaces()

    def _index_interfaces(self) -> None:
        """Ports of one bridge have its index, and it belongs to the one that is up."""
        ordered = sorted(self._by_name.values(), key=lambda each: each.state is State.UP)
        self._by_index = {each.index: each for each in ordered}

    def index_of(self, interface: str) -> int:
        return self._by_name[interface].index

    def receive(
        self, source: socket.socket, most: int
    ) -> Iterator[tuple[str, Address, list[bytes]]]:
        """Yields interface, sender and datagrams. An interface that we do not use has no name."""
        family = IPV4 if source is self.sockets[0] else IPV6
        while most > 0:
            try:
                data, ancillary, _, sender = source.recvmsg(_READ_BYTES, _ANCILLARY_BYTES)
            except OSError:  # nothing more; or an error that is reported once, as after `ss -K`
                return
            run, place = gso.parted(data, ancillary)
            most -= len(run)
            index = family.index_at(place)
            if data[:1] in TUNNEL_KINDS:
                yield self.exits.name_of(index), Address(sender[0], sender[1], place), run
                continue
            interface = self._by_index.get(index) or self._not_yet_seen(index)
            is_beacon = data and data[0] == DatagramKind.BEACON
            if interface and is_beacon and family is IPV4 and _is_foreign(interface, sender[0]):
                continue  # we go by its twin over IPv6
            yield interface.name if interface else "", Address(sender[0], sender[1]), run

    def send(self, datagram: Datagram) -> Drop | None:
        """Returns why the datagram could not be sent, if so."""
        to = datagram.to
        if to and datagram.data[0] == DatagramKind.CALL:
            return self._call(to, datagram)
        if to and datagram.data[:1] in TUNNEL_KINDS:
            return self._try(to, datagram)
        if not (interface := self._by_name.get(datagram.interface)):
            return Drop.INTERFACE_DOWN
        if to:
            return self._try(to, datagram)
        everyone = [Address(_EVERYONE6, self._port)] * interface.has_ipv6
        if interface.ipv4:
            everyone.insert(0, Address(_EVERYONE, self._port, self._next_place(interface)))
        failures = [self._try(each, datagram) for each in everyone]
        return None if None in failures else next(iter(failures), Drop.SEND_FAILED)

    def send_batch(self, run: list[Datagram]) -> list[Drop]:
        """Returns a reason for each datagram that could not be sent."""
        first, is_refused = run[0], False
        if first.to and len(run) >= gso.MIN_DATAGRAMS and self._takes_runs(first.interface):
            try:
                self._send(first.to, first, [each.data for each in run])
            except OSError as error:
                is_refused = error.errno in _REFUSALS
            else:
                return []
        failures = [failure for each in run if (failure := self.send(each))]
        if is_refused and not failures:
            self._refuses_runs.add(first.interface)
        return failures

    def close(self) -> None:
        for each in self.sockets:
            each.close()

    def _not_yet_seen(self, index: int) -> Interface | None:
        """A link's first datagram can overtake netlink's news that the interface exists."""
        if index != self._unused_index:
            with suppress(OSError):
                if interface := self._by_name.get(socket.if_indextoname(index)):
                    return interface
            self._unused_index = index
        return None

    def _next_place(self, interface: Interface) -> bytes:
        """Beacons come from each subnet in turn, since a neighbour may reach only one of them."""
        self._beacons[interface.name] += 1
        source = interface.ipv4[self._beacons[interface.name] % len(interface.ipv4)]
        return IPV4.by_interface(interface.index, source.ip.packed)[2]

    def _takes_runs(self, interface: str) -> bool:
        return self._sends_runs and interface not in self._refuses_runs

    def _try(self, to: Address, datagram: Datagram) -> Drop | None:
        try:
            self._send(to, datagram, [datagram.data])
        except OSError as error:
            return drop_for(error)
        return None

    def _call(self, to: Address, call: Datagram) -> Drop | None:
        try:
            host = self.exits.begin_call(call.interface, to)
            self._send(to._replace(host=host), call, [call.data])
        except OSError as error:
            self.exits.call_failed(call.interface, to, error)
            return drop_for(error)
        return None

    def _send(self, to: Address, first: Datagram, run: list[bytes]) -> None:
        family = family_of(to.host)
        if family not in self._sockets:
            raise OSError(0, "this machine has no IPv6")
        ancillary = [self._way(family, to, first), *self._classes[family][first.priority]]
        if len(run) > 1:
            ancillary.append(gso.parted_every(len(first.data)))
        self._sockets[family].sendmsg(run, ancillary, 0, (to.host, to.port))

    def _way(self, family: Family, to: Address, datagram: Datagram) -> Ancillary:
        if to.via:
            return family.from_place(to.via)
        if datagram.data[:1] in TUNNEL_KINDS:
            return family.by_interface(*self.exits.place_of(datagram.interface, to.host))
        if interface := self._by_name.get(datagram.interface):
            return family.by_interface(interface.index)
        raise OSError(errno.ENODEV, "the interface is no link of ours")


def _is_foreign(interface: Interface, host: str) -> bool:
    """An IPv4 address outside our subnets may be heard and yet be out of reach."""
    number = int.from_bytes(socket.inet_aton(host))  # ipaddress takes longer than all the rest
    for net in (each.network for each in interface.ipv4):
        if number & int(net.netmask) == int(net.network_address):
            return False
    return interface.has_ipv6
