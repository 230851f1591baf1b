"""Which changes to a node file a reload applies, and which need a restart."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError

from .node_file import Config

RELOADABLE_KEYS = {
    "key_file": ("key_file",),
    "old_key_file": ("old_key_file",),
    "credential": ("credential",),
    "accept_from": ("settings.accept_from",),
    "key_log": ("key_log",),
    "subnets": ("settings.subnets",),
    "install_routes": ("installs_routes",),
    "[[link]]": ("links", "settings.serial_links", "settings.carries", "settings.rates"),
    "[[tunnel]]": ("settings.tunnels",),
    "[[weight]]": ("settings.weights",),
    "[log]": ("log",),
}
"""The node file's keys that a reload applies, each with the fields of Config that it sets."""
RESTART_KEYS = {
    "address": ("settings.addresses",),
    "role": ("settings.role",),
    "cluster": ("settings.cluster",),
    "port": ("port",),
    "device": ("device",),
    "mtu": ("mtu",),
    "mark": ("mark",),
    "offload": ("offloads",),
    "control": ("control",),
    "control_group": ("control_group",),
    "state_dir": ("state_dir",),
    "[[relay]]": ("relays",),
    "[[route]] and [mobility]": ("settings.itinerary",),
    "[routing]": (
        "settings.mode",
        "settings.tuning",
        "settings.lifetime_seconds",
        "settings.local_lifetime_seconds",
        "settings.memory_bytes",
    ),
    "[store]": (
        "settings.quota_bytes",
        "settings.mailbox_bytes",
        "settings.old_versions_bytes",
        "settings.compresses",
    ),
    "[metrics]": ("metrics",),
}
"""The node file's keys that need a restart, each with the fields of Config that it sets."""


class Changes(NamedTuple):
    config: Config  # the running configuration, with the reloadable changes applied
    applied: list[str]  # the changed keys that were applied
    deferred: list[str]  # the changed keys that wait for a restart


def compare(running: Config, read: Config, *, has_udp: bool = True) -> Changes:
    """Compare the running configuration with one just read. Raise BadInputError if the reload must
    be refused. Without `has_udp`, the daemon started with only serial links."""
    deferred = list(_differing(RESTART_KEYS, running, read))
    if not has_udp and (read.links or read.settings.tunnels):
        deferred.append("[[link]] with 'interface' and [[tunnel]], which need the UDP port")
        read = _serial_links_only(read)
    old, new = running.settings, read.settings
    if new.name != old.name:
        raise BadInputError(
            f"{read.file}: 'name' is {new.name}, but this is {old.name}; to rename it, restart"
        )
    if new.subnets and not old.addresses:
        raise BadInputError(f"{read.file}: 'subnets' needs an 'address', which takes a restart")
    fields = [field.rpartition(".") for each in RELOADABLE_KEYS.values() for field in each]
    settings = replace(old, **{name: getattr(new, name) for inner, _, name in fields if inner})
    outer = {name: getattr(read, name) for inner, _, name in fields if not inner}
    return Changes(
        replace(running, settings=settings, **outer),
        list(_differing(RELOADABLE_KEYS, running, read)),
        deferred,
    )


def _serial_links_only(config: Config) -> Config:
    devices = {each.device for each in config.settings.serial_links}
    settings = replace(
        config.settings,
        tunnels=(),
        carries=tuple(each for each in config.settings.carries if each[0] in devices),
        rates=tuple(each for each in config.settings.rates if each[0] in devices),
    )
    return replace(config, links=(), settings=settings)


def _differing(keys: Mapping[str, tuple[str, ...]], one: Config, other: Config) -> Iterator[str]:
    for key, fields in keys.items():
        if attrgetter(*fields)(one) != attrgetter(*fields)(other):
            yield key
