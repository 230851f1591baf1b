"""Random scenarios of clusters and mobiles, loaded to a given share of their capacity."""

import json
from itertools import pairwise
from pathlib import Path
from random import Random

from ferryd.testbed.optimum.solve import solve
from ferryd.testbed.scenario.read import load


def write_random_scenario(
    file: Path, seed: int, load_share: float, sending_seconds: int, draining_seconds: int
) -> None:
    """Write a scenario whose flows send at `load_share` of their optimal rates, and then stop."""
    rng = Random(f"topology {seed}")
    tables, clusters = _network(rng)
    ends = [rng.sample(clusters, 2) for _ in range(rng.randint(4, 6))]
    pairs = [(rng.choice(one), rng.choice(other)) for one, other in ends]
    flows = [{"name": f"f{n}", "from": a, "to": b} for n, (a, b) in enumerate(pairs, start=1)]
    top = {"seed": seed, "duration": sending_seconds + draining_seconds}

    file.write_text(_toml(top, tables | {"flow": [each | {"weight": 1} for each in flows]}))
    optimum = solve(load(str(file)))
    for each in flows:
        rate = round(load_share * optimum.rate(each["name"]))
        each |= {"rate": f"{rate}B/s", "poisson": True, "stop": sending_seconds}
    file.write_text(_toml(top, tables | {"flow": flows}))


def _network(rng):
    tables = {"node": [], "link": [], "channel": [], "tour": []}
    clusters, gateways = [], []
    for cluster in "abcd"[: rng.randint(3, 4)]:
        gateways.append([f"{cluster}-gw{n}" for n in range(1, rng.randint(1, 2) + 1)])
        interior = [f"{cluster}{n}" for n in range(1, rng.randint(1, 3) + 1)]
        tables["node"] += [
            {"name": gateways[-1], "cluster": cluster, "role": "gateway"},
            {"name": interior, "cluster": cluster},
        ]
        clusters.append(gateways[-1] + interior)
        _wire(rng, cluster, clusters[-1], tables)

    # A chain of mobiles joins all the clusters. One more mobile adds alternative routes.
    order = rng.sample(gateways, len(gateways))
    rounds = [list(pair) for pair in pairwise(order)]
    if rng.random() < 0.5:
        rounds[:2] = [order[:3]]
    rounds.append(rng.sample(gateways, rng.randint(2, 3)))
    for number, visited in enumerate(rounds, start=1):
        tables["node"].append({"name": f"bus{number}", "role": "mobile"})
        tables["tour"].append(
            {
                "mobile": f"bus{number}",
                "stops": [rng.choice(each) for each in visited],
                "stay": 1,
                "travel": round(rng.uniform(2, 6), 1),
                "start": round(rng.uniform(0, 3), 1),
                "rate": "100Mbit",
                "packets": rng.randint(100, 400),
            }
            | ({"moves": "random"} if rng.random() < 0.5 else {})
        )
    return tables, clusters


def _wire(rng, cluster, nodes, tables):
    """Link a cluster as a random tree plus at most one link, by cables or a shared channel."""
    nodes = rng.sample(nodes, len(nodes))
    pairs = [sorted((node, rng.choice(nodes[:n]))) for n, node in enumerate(nodes) if n]
    if (extra := sorted(rng.sample(nodes, 2))) not in pairs:
        pairs.append(extra)
    if rng.random() < 0.33:
        rate = f"{rng.randint(60, 150)}kB/s"
        tables["channel"].append(
            {"name": cluster, "nodes": nodes, "hears": pairs, "payload_rate": rate}
        )
    else:
        tables["link"] += [
            {"between": pair, "payload_rate": f"{rng.randint(25, 80)}kB/s"} for pair in pairs
        ]


def _toml(top, tables):
    lines = [f"{key} = {json.dumps(value)}" for key, value in top.items()]
    for kind, entries in tables.items():
        for entry in entries:
            lines += ["", f"[[{kind}]]", *(f"{key} = {json.dumps(v)}" for key, v in entry.items())]
    return "\n".join(lines) + "\n"
