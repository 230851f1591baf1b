"""Generates the node file (a daemon's configuration) for one node of a lab scenario."""

import json
from collections.abc import Iterable, Mapping

from ferryd.daemon.config.mobility import itinerary_keys
from ferryd.daemon.config.routing import routing_keys
from ferryd.protocol.common.settings import SerialSettings, Settings, TunnelMode, TunnelSettings
from ferryd.scheduler.queueing.cargo_class import CargoClass

KEY_FILE = "network.key"
"""The name of the network key's file, in the same folder as the node file."""
KEY_LOG = "keys.log"
"""The name of the session key log, in the same folder as the node file."""


def node_file(
    settings: Settings,
    interfaces: Iterable[str],
    *,
    ports: Mapping[str, str] | None = None,
    has_ipv6: bool = True,
    control: str | None = None,
    state_dir: str | None = None,
    key_log: str | None = None,
) -> str:
    """Return the node file's TOML. A file path that is None is left to the daemon's default.
    `ports` has the path for each of the `interfaces` that is a serial link."""
    keys = {
        "name": settings.name,
        "role": str(settings.role),
        "cluster": settings.cluster,
        "address": [str(each) for each in settings.addresses if has_ipv6 or each.version == 4],
        "key_file": KEY_FILE,
        "control": control,
        "state_dir": state_dir,
        "key_log": key_log,
        "store.compress": settings.compresses,
        "store.quota": f"{settings.quota_bytes / 1000}kB",
    }
    lines = [f"{k} = {_toml(v)}" for k, v in keys.items() if v]
    lines += [f"routing.{k} = {_toml(v)}" for k, v in routing_keys(settings).items()]
    if settings.itinerary:
        mobility, routes = itinerary_keys(settings.itinerary)
        for heading, table in [("[mobility]", mobility), *(("[[route]]", r) for r in routes)]:
            lines.append(f"\n{heading}")
            lines += [f"{k} = {_toml(v)}" for k, v in table.items() if v is not None]
    for each in settings.weights:
        lines.append(f'\n[[weight]]\nto = "{each.to}"\nweight = {each.weight}')
        lines += [f"port = {each.port}"] * bool(each.port)
    serial_links, rates = {k.device: k for k in settings.serial_links}, dict(settings.rates)
    for interface in interfaces:
        link: dict[str, object] = {"interface": interface}
        if ports and interface in ports:
            link = _serial_keys(serial_links[interface], ports[interface])
        link["rate"] = f"{rates[interface]:f}B/s" if interface in rates else None
        lines.append("\n[[link]]")
        lines += [f"{k} = {_toml(v)}" for k, v in link.items() if v is not None]
        lines += _carries_line(dict(settings.carries).get(interface, CargoClass.BULK))
    return "\n".join([*lines, *map(_tunnel_table, settings.tunnels)]) + "\n"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def _serial_keys(link: SerialSettings, path: str) -> dict[str, object]:
    return {
        "serial": path,
        "baud": link.baud,
        "framing": str(link.framing),
        "mtu": link.frame_bytes,
        "duty_cycle": f"{link.duty_cycle * 100:.12f}%" if link.duty_cycle < 1 else None,
        "preamble": link.preamble_seconds or None,
        "duplex": "full" if link.is_full_duplex else None,
    }


def _carries_line(carries: CargoClass) -> list[str]:
    return [] if carries is CargoClass.BULK else [f'carries = "{carries}"']


def _tunnel_table(tunnel: TunnelSettings) -> str:
    lines = [f'\n[[tunnel]]\npeer = "{tunnel.peer}"\nmode = "{tunnel.mode}"']
    lines += _carries_line(tunnel.carries)
    if tunnel.mode in (TunnelMode.AIMD, TunnelMode.FIXED_FEC):
        lines.append(f"redundancy = {tunnel.redundancy}")
    for path in tunnel.paths:
        lines.append(f'[[tunnel.paths]]\nremote = "{path.host}:{path.port}"')
        lines.append(f'interface = "{path.interface}"\nmetered = {json.dumps(path.is_metered)}')
    return "\n".join(lines)
