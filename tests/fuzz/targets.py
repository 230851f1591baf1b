"""Every fuzz target, by name."""

from . import captures, clients, device, files, members, strangers

TARGETS = {
    target.__name__: target
    for target in (
        strangers.outsiders,
        strangers.handshakes,
        members.links,
        members.tunnels,
        members.packets,
        files.node_files,
        files.key_files,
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
