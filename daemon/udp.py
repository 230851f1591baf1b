"""The UDP sockets, one for each IP family, that carry everything between neighbours."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address

from ferryd.protocol.events import Drop
from ferryd.protocol.outbox import Address, Datagram
from ferryd.protocol.wire import MAX_DATAGRAM_BYTES, TUNNEL_KINDS, Kind

from .config import Config
from .exits import Exits
from .interfaces import Interface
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

_EVERYONE = "255.255.255.255"
_EVERYONE6 = "ff02::1"


class Udp:
    def __init__(self, config: Config) -> None:
        self._port = config.port
        self._by_name = {link.interface: Interface(link.interface) for link in config.links}
        self._by_index: dict[int, Interface] = {}
        self._sockets = bind_all(config.port, cure="set another 'port' on every node")
        self.sockets = list(self._sockets.values())
        self.exits = Exits(config.settings)
        mark = config.mark if may_mark(self.sockets[0]) else 0
        self._classes = {family: family.classes(mark) for family in self._sockets}

    def update(self, interface: Interface) -> None:
        self._by_name[interface.name] = interface
        self._by_index = {i.index: i for i in self._by_name.values()}

    def forget(self, interface: str) -> None:
        self._by_index.pop(self._by_name.pop(interface).index, None)

    def index_of(self, interface: str) -> int:
        return self._by_name[interface].index

    def receive(self, source: socket.socket, most: int) -> Iterator[tuple[str, Address, bytes]]:
        """Yields interface, sender and data. An interface that we do not use has no name."""
        family = IPV4 if source is self.sockets[0] else IPV6
        for _ in range(most):
            try:
                data, ancillary, _, sender = source.recvmsg(MAX_DATAGRAM_BYTES, PLACE_BYTES)
            except BlockingIOError:
                return
            index = family.index_at(place := ancillary[0][2])
            if data[:1] in TUNNEL_KINDS:
                yield self.exits.name_of(index), Address(sender[0], sender[1], place), data
                continue
            interface = self._by_index.get(index) or self._not_yet_seen(index)
            is_beacon = data and data[0] == Kind.BEACON
            if interface and is_beacon and family is IPV4 and _is_foreign(interface, sender[0]):
                continue  # we go by its twin over IPv6
            yield interface.name if interface else "", Address(sender[0], sender[1]), data

    def send(self, datagram: Datagram) -> Drop | None:
        """Returns why the datagram could not be sent, if so."""
        to = datagram.to
        if to and datagram.data[:1] in TUNNEL_KINDS:
            return self._send_on_path(to, datagram)
        if not (interface := self._by_name.get(datagram.interface)):
            return Drop.INTERFACE_DOWN
        if to:
            return self._send_on_link(interface, to.host, to.port, datagram)
        hosts = [_EVERYONE] * bool(interface.ipv4) + [_EVERYONE6] * interface.has_ipv6
        failures = [self._send_on_link(interface, host, self._port, datagram) for host in hosts]
        return None if None in failures else next(iter(failures), Drop.SEND_FAILED)

    def close(self) -> None:
        for each in self.sockets:
            each.close()

    def _not_yet_seen(self, index: int) -> Interface | None:
        """A link's first datagram can overtake netlink's news that the interface exists."""
        with suppress(OSError):
            return self._by_name.get(socket.if_indextoname(index))
        return None

    def _send_on_link(
        self, interface: Interface, host: str, port: int, datagram: Datagram
    ) -> Drop | None:
        family = family_of(host)
        try:
            self._send(family, family.by_interface(interface.index), host, port, datagram)
        except OSError as error:
            return drop_for(error)
        return None

    def _send_on_path(self, to: Address, datagram: Datagram) -> Drop | None:
        exits, interface, is_call = self.exits, datagram.interface, datagram.data[0] == Kind.CALL
        try:
            host = exits.begin_call(interface, to) if is_call else to.host
            family = family_of(host)
            if to.via:
                way = family.from_place(to.via)
            else:
                way = family.by_interface(exits.index_of(interface))
            self._send(family, way, host, to.port, datagram)
        except OSError as error:
            if is_call:
                exits.call_failed(interface, to, error)
            return drop_for(error)
        return None

    def _send(
        self, family: Family, way: Ancillary, host: str, port: int, datagram: Datagram
    ) -> None:
        if family not in self._sockets:
            raise OSError(0, "this machine has no IPv6")
        ancillary = [way, *self._classes[family][datagram.priority]]
        self._sockets[family].sendmsg([datagram.data], ancillary, 0, (host, port))


def _is_foreign(interface: Interface, host: str) -> bool:
    """An IPv4 address outside our subnets may be heard and yet be out of reach."""
    return interface.has_ipv6 and not any(IPv4Address(host) in net for net in interface.ipv4)
