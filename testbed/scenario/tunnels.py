"""Reads [[tunnel]]. Each of its paths becomes a link."""

from collections.abc import Iterator

from ferryd.daemon.common.units import parse_size
from ferryd.daemon.config import node_file
from ferryd.daemon.config.toml_table import Table, between, boolean, one_of
from ferryd.daemon.config.tunnels import MODE_KEYS, read_mode
from ferryd.protocol.common.settings import MAX_PATHS, can_link
from ferryd.testbed.channel.parameters import Air
from ferryd.testbed.channel.payload import path_bytes_for

from .conditions import AIR_KEYS, ONE_WAY_KEYS, PAYLOAD_BYTES, read_air, read_mtu
from .model import Link, PathTerms
from .values import Roster

_PATH_KEYS = (*AIR_KEYS, "back", "router", "metered")
TUNNEL_KEYS = ("name", "between", "paths", "payload_size", *MODE_KEYS, *_PATH_KEYS)
_has_router = one_of({"fifo": False, "priority": True})


def read_paths(tunnel: Table, roster: Roster, first_number: int) -> Iterator[Link]:
    """What the tunnel's own table says of the air holds for each path that says nothing else."""
    ends = tunnel.require("between", roster.nodes, '["boat", "hub"]')
    if len(ends) != 2 or ends[0] == ends[1]:
        raise tunnel.error("between", "must name two different nodes")
    if not can_link(ends[0].role, ends[1].role):
        raise tunnel.error("between", "joins a mobile to something other than a gateway")
    name = tunnel.get("name", node_file.name, f"{ends[0].name}~{ends[1].name}")
    mode, redundancy = read_mode(tunnel)
    size = tunnel.get("payload_size", between(parse_size, "16B", "1352B"), PAYLOAD_BYTES)
    paths = tunnel.tables("paths", _PATH_KEYS, MAX_PATHS, '[{ delay = "50ms" }]') or [tunnel]
    for place, path in enumerate(paths):
        mtu, there = read_mtu(path if "mtu" in path else tunnel), Air()
        per_byte = path_bytes_for(size + 28, mtu, mode) / size
        for table in (tunnel, path):
            there = read_air(table, mtu, there, per_payload_byte=per_byte)
        back = there
        for table in (tunnel, path):
            back = read_air(table.table("back", ONE_WAY_KEYS), mtu, back, per_payload_byte=per_byte)
        terms = PathTerms(
            mode,
            redundancy,
            is_metered=path.get("metered", boolean, tunnel.get("metered", boolean, False)),
            has_router=path.get("router", _has_router, tunnel.get("router", _has_router, False)),
        )
        is_emulated = terms.has_router or not (there.is_plain and back.is_plain)
        its_name, number = f"{name}-{place + 1}", first_number + place
        yield Link(number, its_name, ends, (there, back), mtu, is_emulated=is_emulated, path=terms)
