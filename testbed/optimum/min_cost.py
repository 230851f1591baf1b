"""For a given load: the cheapest way to carry it, or what keeps it from being carried."""

from collections.abc import Hashable, Sequence
from math import inf
from typing import NamedTuple

from .linear_programme import Demand, Hop, Passage, Programme, reaches

_SLACK = 1e-7
"""What an earlier solution has found is granted to this precision only."""


class Haul(NamedTuple):
    cost_per_second: float
    shares: dict[Passage, float]


def cheapest(
    hops: Sequence[Hop], demands: Sequence[Demand], rates: Sequence[float], passages: list[Passage]
) -> Haul:
    """Of equally cheap hauls, that which keeps the mobiles out for the least time."""
    carried = {place: demands[place] for place, rate in enumerate(rates) if 0 < rate < inf}
    programme = Programme(hops, carried, passages)
    for place, column in programme.rates.items():
        programme.bounds[column] = (rates[place] * (1 - _SLACK), rates[place])
    unit = max(programme.costs.values()) or 1.0  # the solver's tolerance is absolute
    costs = {column: cost / unit for column, cost in programme.costs.items()}
    values = programme.best({column: -cost for column, cost in costs.items()}, [], {}).values
    least = sum(cost * values[column] for column, cost in costs.items())
    idle = dict.fromkeys(programme.times.values(), -1.0)
    values = programme.best(idle, [(costs, least * (1 + _SLACK))], {}).values
    return Haul(least * unit, {p: values[column] for p, column in programme.times.items()})


def bottleneck(
    hops: Sequence[Hop], demands: Sequence[Demand], passages: list[Passage]
) -> tuple[float, list[Hashable]]:
    """The share of the demands that can be carried, the same for all; and what keeps it there."""
    if cut_off := [demand for demand in demands if not reaches(hops, demand)]:
        return 0.0, [*cut_off]
    programme = Programme(hops, dict(enumerate(demands)), passages)
    share = programme.variable(0.0, 1.0)
    rows = [
        ({share: 1.0, column: -1 / demands[place].most}, 0.0)
        for place, column in programme.rates.items()
    ]
    best = programme.best({share: 1.0}, rows, dict.fromkeys(programme.rates.values(), (0.0, inf)))
    return best.values[share], best.binding
