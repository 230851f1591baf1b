"""Checks that a node's credential allows what its node file asks for."""

from ipaddress import ip_network

from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import MIN_FRAME_BYTES, Settings, Subnet
from ferryd.protocol.security.handshake import certified_greeting_bytes
from ferryd.protocol.security.record import Record
from ferryd.protocol.wire.serial import overhead_bytes

_FLAGS = {"address": "--address", "subnets": "--subnet"}  # of `ferry ca issue`, by setting


def why_unfit(certificate: Record, settings: Settings) -> str | None:
    """The key of the node file that the certificate does not allow, and the cure."""
    if certificate.id != node_id(settings.name):
        return (
            f"'name' is {settings.name}, but the credential is that of {certificate.name}; each "
            "node needs its own, from `ferry ca issue`"
        )
    wanted: list[tuple[str, object, Subnet]]
    wanted = [("address", each, ip_network(each.ip)) for each in settings.addresses]
    wanted += [("subnets", each, each) for each in settings.subnets]
    for key, written, network in wanted:
        if not certificate.covers(network):
            flags = " ".join(f"{_FLAGS[name]} {each}" for name, each, _ in wanted)
            return (
                f"'{key}' has {written}, which the credential does not allow; change it, or issue "
                f"another with `{flags}`"
            )
    for port in settings.serial_links:
        needed = certified_greeting_bytes(settings.name) + overhead_bytes(port.framing)
        if needed > (port.frame_bytes or MIN_FRAME_BYTES):
            return (
                f"'name' is so long that a handshake needs frames of {needed} bytes; set "
                f"'mtu' for {port.device}, or shorten the name"
            )
    return None
