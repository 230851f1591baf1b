"""Parses the node file's keys `address` and `subnets`."""

from ipaddress import IPv4Interface, IPv6Interface, ip_interface

from ferryd.protocol.common.settings import MAX_ADDRESSES, MAX_SUBNETS, Subnet, is_routable

from .toml_table import one_or_more, text


def host_addresses(value: object) -> tuple[IPv4Interface | IPv6Interface, ...]:
    addresses = one_or_more(_host_address, MAX_ADDRESSES)(value)
    if len({address.ip for address in addresses}) < len(addresses):
        raise ValueError("must not hold an address twice")
    return addresses


def subnets(value: object) -> tuple[Subnet, ...]:
    return tuple(dict.fromkeys(one_or_more(_subnet, MAX_SUBNETS)(value)))


def _host_address(value: object) -> IPv4Interface | IPv6Interface:
    written = text(value)
    try:
        address = ip_interface(written)
    except ValueError:
        raise ValueError('must be an IP address with a prefix, such as "10.77.0.2/16"') from None
    ip, network = address.ip, address.network
    needs_scope = "%" in written or (ip.version == 6 and ip.is_link_local)
    if ip.is_multicast or ip.is_loopback or ip.is_unspecified or needs_scope:
        raise ValueError("must be an ordinary unicast address")
    if "/" not in written or not network.prefixlen:
        example = f"{ip}/{16 if ip.version == 4 else 64}"
        raise ValueError(f'must end in the prefix that all nodes share, such as "{example}"')
    edges = (network.network_address, network.broadcast_address)
    if ip.version == 4 and network.prefixlen < 31 and ip in edges:
        raise ValueError(f'must be a host\'s address, such as "{network[1]}/{network.prefixlen}"')
    return address


def _subnet(value: object) -> Subnet:
    written = text(value)
    try:
        address = ip_interface(written)
    except ValueError:
        address = None
    if address is None or "/" not in written or "%" in written:
        raise ValueError('each must be a network with its prefix, such as "192.168.10.0/24"')
    if address.ip != address.network.network_address:
        raise ValueError(f'{address} is a host\'s address; write "{address.network}"')
    if not is_routable(address.network):
        raise ValueError(
            "each must be a site's unicast network: no default route, and nothing that covers "
            "loopback, link-local or multicast addresses"
        )
    return address.network
