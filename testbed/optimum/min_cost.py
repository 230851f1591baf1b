"""Finds the cheapest way for mobiles (data mules) to carry a load, or the load's bottlenecks."""

from collections.abc import Hashable, Sequence
from math import inf
from typing import NamedTuple

from .linear_programme import Demand, Hop, Programme, RouteOption, is_reachable

_SLACK = 1e-7
"""The relative tolerance on a rate or cost taken from an earlier solution. Without it, the solver's
rounding could make the next programme infeasible."""


class MinCostSolution(NamedTuple):
    cost_per_second: float
    shares: dict[RouteOption, float]  # each vehicle route's share of its mobile's time


def cheapest(
    hops: Sequence[Hop],
    demands: Sequence[Demand],
    rates: Sequence[float],
    route_options: list[RouteOption],
) -> MinCostSolution:
    """Return the minimum cost of carrying `rates`. Among equally cheap solutions, choose the one in
    which the mobiles travel for the least time."""
    carried = {index: demands[index] for index, rate in enumerate(rates) if 0 < rate < inf}
    programme = Programme(hops, carried, route_options)
    for index, column in programme.rates.items():
        programme.set_bounds(column, rates[index] * (1 - _SLACK), rates[index])
    # Scale the costs to at most 1, because the solver's tolerance is absolute.
    unit = max(programme.costs.values()) or 1.0
    costs = {column: cost / unit for column, cost in programme.costs.items()}
    values = programme.best({column: -cost for column, cost in costs.items()}, [], {}).values
    min_cost = sum(cost * values[column] for column, cost in costs.items())
    idle = dict.fromkeys(programme.times.values(), -1.0)
    values = programme.best(idle, [(costs, min_cost * (1 + _SLACK))], {}).values
    return MinCostSolution(
        min_cost * unit, {p: values[column] for p, column in programme.times.items()}
    )


def bottleneck(
    hops: Sequence[Hop], demands: Sequence[Demand], route_options: list[RouteOption]
) -> tuple[float, list[Hashable]]:
    """Return the largest share of every demand that can be carried at once (the maximum concurrent
    flow), and the bottlenecks that limit it."""
    if cut_off := [demand for demand in demands if not is_reachable(hops, demand)]:
        return 0.0, [*cut_off]
    programme = Programme(hops, dict(enumerate(demands)), route_options)
    share = programme.variable(0.0, 1.0)
    rows = [
        ({share: 1.0, column: -1 / demands[index].max_rate}, 0.0)
        for index, column in programme.rates.items()
    ]
    best = programme.best({share: 1.0}, rows, dict.fromkeys(programme.rates.values(), (0.0, inf)))
    return best.values[share], best.binding
