"""Which of a changed node file's settings a running daemon takes, and which wait for a restart."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError

from .node_file import Config

# Each key of the file, and the fields that it fills.
RELOADED = {
    "key_file": ("key_file",),
    "old_key_file": ("old_key_file",),
    "key_log": ("key_log",),
    "subnets": ("settings.subnets",),
    "install_routes": ("installs_routes",),
    "[[link]]": ("links",),
    "[[tunnel]]": ("settings.tunnels",),
    "[[weight]]": ("settings.weights",),
    "[log]": ("log",),
}
FIXED = {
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
    "[store]": ("settings.quota_bytes",),
    "[metrics]": ("metrics",),
}


class Changes(NamedTuple):
    config: Config  # to run with
    taken: list[str]
    deferred: list[str]


def compare(running: Config, read: Config) -> Changes:
    ours, theirs = running.settings, read.settings
    if theirs.name != ours.name:
        raise BadInputError(
            f"{read.file}: 'name' is {theirs.name}, but this is {ours.name}; to rename it, restart"
        )
    if theirs.subnets and not ours.addresses:
        raise BadInputError(f"{read.file}: 'subnets' needs an 'address', which takes a restart")
    fields = [field.rpartition(".") for each in RELOADED.values() for field in each]
    settings = replace(ours, **{name: getattr(theirs, name) for inner, _, name in fields if inner})
    outer = {name: getattr(read, name) for inner, _, name in fields if not inner}
    return Changes(
        replace(running, settings=settings, **outer),
        list(_differing(RELOADED, running, read)),
        list(_differing(FIXED, running, read)),
    )


def _differing(keys: Mapping[str, tuple[str, ...]], one: Config, other: Config) -> Iterator[str]:
    for key, fields in keys.items():
        if attrgetter(*fields)(one) != attrgetter(*fields)(other):
            yield key
