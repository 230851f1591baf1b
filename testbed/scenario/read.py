"""Reads a scenario file. docs/scenarios.md is the reference for the format."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from pathlib import Path

from ferryd.daemon.common.textfile import read_text
from ferryd.daemon.config import node_file, toml_table
from ferryd.daemon.config.toml_table import Table, between, boolean, number, text, whole_number
from ferryd.protocol.common.settings import Settings

from . import contact_plans, overrides, walks
from .flows_and_faults import read_faults, read_flows
from .links import TopologyBuilder
from .mobility import read_route_choosers
from .model import Cut, Node, Outage, Scenario
from .values import MAX_NODES, MAX_TIME, NodeIndex, listed_names, parse_time, time_span
from .warnings import find_warnings

MAX_SPEED = 100_000
"""The largest speed-up over real time (`namespaces.speed`): a sanity limit, at which a day passes
in under a second."""

_KEYS = (
    "description", "duration", "warmup", "seed", "routing", "store",
    "node", "link", "channel", "tour", "tunnel", "plan", "flow", "fault",
    "walk", "route", "mobility", "namespaces", "skip_idle",
)  # fmt: skip
"""The top-level keys of a scenario."""
_NODE_KEYS = ("name", "role", "cluster", "routing", "store", "start")
"""The keys of a [[node]]."""
_duration = between(parse_time, "1s", MAX_TIME)


def built_in() -> dict[str, Path]:
    """Return the file of each built-in scenario, by name."""
    folder = resources.files("ferryd.configs.scenarios")
    files = sorted(Path(str(file)) for file in folder.iterdir() if file.name.endswith(".toml"))
    return {file.stem: file for file in files}


def load(
    name_or_file: str,
    changes: Sequence[str] = (),
    seed: int | None = None,
    *,
    is_for_namespaces: bool = False,
) -> Scenario:
    """Load a built-in scenario or a file, with `--set` changes. With `is_for_namespaces` (a run of
    real daemons), the duration and warm-up come from the scenario's [namespaces] table, if it gives
    them."""
    known = built_in()
    file = known.get(name_or_file, Path(name_or_file))
    hint = toml_table.suggestion(name_or_file, known, "those are")
    source = read_text(file, f"nor is it a built-in scenario; {hint}")
    values = toml_table.parse(file, source)
    changed = [overrides.apply(values, change) for change in changes]
    top = Table(f"{name_or_file}{', with --set' if changes else ''}", "", values, _KEYS)

    warnings = []
    duration, warmup = top.get("duration", _duration, 60.0), top.get("warmup", time_span, 0.0)
    real = top.table("namespaces", ("speed", "duration", "warmup"))
    real_duration = real.get("duration", _duration, duration)
    real_warmup = real.get("warmup", time_span, warmup)
    if is_for_namespaces:
        duration = duration if ["duration"] in changed else real_duration
        warmup = warmup if ["warmup"] in changed else real_warmup
    if warmup >= duration:
        if all(keys[-1] != "duration" for keys in changed) or ["warmup"] in changed:
            raise top.error("warmup", f"must end before the run does, at {duration:g} s")
        warmup = duration / 2
        warnings.append(f"'warmup' would outlast the run, so it is cut to {warmup:g} s")
    node_index = _read_nodes(top)
    topology = TopologyBuilder(top, node_index)
    for table in top.tables("plan", contact_plans.PLAN_KEYS, contact_plans.MAX_PLANS):
        warnings += contact_plans.read(table, file.parent, node_index, topology)
    for table in top.tables("walk", walks.WALK_KEYS, walks.MAX_WALKS):
        walks.read(table, node_index, topology, duration)
    route_choosers = read_route_choosers(top, node_index, topology)
    faults = read_faults(top, node_index, topology, duration)
    file_seed = top.get("seed", whole_number(0, 2**63 - 1), 1)
    scenario = Scenario(
        name=file.stem,
        description=top.get("description", text, ""),
        duration=duration,
        warmup=warmup,
        seed=file_seed if seed is None else seed,
        nodes=node_index.all,
        links=tuple(topology.links),
        schedules=tuple(topology.schedules),
        flows=read_flows(top, node_index, duration, is_cut_short=["duration"] in changed),
        outages=tuple(fault for fault in faults if isinstance(fault, Outage)),
        cuts=tuple(fault for fault in faults if isinstance(fault, Cut)),
        warnings=(),
        source=source,
        changes=tuple(changes),
        route_choosers=route_choosers,
        speed=real.get("speed", number(1, MAX_SPEED), 1.0),
        skips_idle=top.get("skip_idle", boolean, True),
    )
    return replace(scenario, warnings=(*warnings, *find_warnings(scenario)))


def _read_nodes(top: Table) -> NodeIndex:
    node_index, default, count = NodeIndex(), node_file.with_routing_and_store(top, Settings("")), 0
    for table in top.tables("node", _NODE_KEYS, MAX_NODES):
        role, cluster = node_file.role_and_cluster(table)
        settings = replace(
            node_file.with_routing_and_store(table, default), role=role, cluster=cluster
        )
        start = table.get("start", time_span, 0.0)
        for name in table.require("name", listed_names, '"west-gw"'):
            if node_index.get(name):
                raise table.error("name", f"is {name}, like an earlier node's; choose another")
            if (count := count + 1) > MAX_NODES:
                raise table.error("name", f"brings the nodes to more than {MAX_NODES}")
            node_index.add(Node(count, replace(settings, name=name), start))
    if not count:
        raise top.error("node", "is missing; add a [[node]] for each")
    return node_index
