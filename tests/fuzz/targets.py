"""Every fuzz target, by name."""

from . import (
    captures,
    cargo,
    channels,
    clients,
    compression,
    daily,
    device,
    files,
    handshakes,
    identity,
    sessions,
)

TARGETS = {
    target.__name__: target
    for target in (
        handshakes.outsiders,
        handshakes.handshakes,
        sessions.links,
        sessions.tunnels,
        sessions.packets,
        channels.serial_lines,
        channels.gossip,
        cargo.cargo,
        cargo.histories,
        compression.compressed_files,
        daily.mail,
        daily.updates,
        daily.reports,
        daily.patterns,
        daily.publications,
        daily.packed_messages,
        identity.credentials,
        identity.members,
        identity.sticks,
        files.node_files,
        files.key_files,
        files.airtime_files,
        files.scenarios,
        files.overrides,
        files.plans,
        captures.captures,
        captures.capture_files,
        clients.daemon,
        device.device,
    )
}
NEED_NAMESPACES = ("daemon", "device")
