"""A network of shared resources as a linear programme, which others give an aim."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import NamedTuple, TypeAlias

from ferryd.daemon.common.errors import FerryError

Row: TypeAlias = dict[int, float]
Limit: TypeAlias = tuple[Row, float]
Bounds: TypeAlias = Mapping[int, tuple[float, float]]

_BINDING = 1e-3
"""A limit binds if more of it, by some share, would gain at least this much of that share."""


class Passage(NamedTuple):
    """A route that a mobile may choose."""

    mobile: str
    route: str
    duty: float
    cost_per_second: float


class Hop(NamedTuple):
    sender: int
    receiver: int
    resource: Hashable  # hops with the same one share its time
    capacities: Mapping[int, float]  # packets a second with all of that time, by their size
    passage: Passage | None = None  # the resource has only the time that this is given
    costs: Mapping[int, float] | None = None  # of a packet, by its size


class Demand(NamedTuple):
    ways: Sequence[tuple[int, int]]  # each packet goes from the first node to the second, of each
    size: int
    weight: float
    most: float  # packets a second
    is_elastic: bool


class Solution(NamedTuple):
    values: list[float]
    binding: list[Hashable]  # the resources, mobiles and duties that keep it from being better


def reaches(hops: Sequence[Hop], demand: Demand, *, unlimited: bool = False) -> bool:
    onward = defaultdict(list)
    for hop in hops:
        if hop.capacities[demand.size] == inf if unlimited else hop.capacities[demand.size] > 0:
            onward[hop.sender].append(hop.receiver)
    for start, goal in demand.ways:
        seen, frontier = {start}, [start]
        while frontier:
            news = set(onward[frontier.pop()]) - seen
            seen |= news
            frontier += news
        if goal not in seen:
            return False
    return True


class Programme:
    """Its variables are each demand's rate, each passage's share of its mobile's time, and each
    commodity's flow on each hop."""

    def __init__(
        self, hops: Sequence[Hop], demands: Mapping[int, Demand], passages: Sequence[Passage] = ()
    ) -> None:
        self.bounds: list[tuple[float, float]] = []
        self.rates = {place: self.variable(0.0, 0.0) for place in demands}
        self.times = {passage: self.variable(passage.duty, inf) for passage in passages}
        self.costs: Row = {column: p.cost_per_second for p, column in self.times.items()}
        balances: defaultdict[Hashable, Row] = defaultdict(dict)
        self._limits: dict[Hashable, Limit] = {}
        for passage, column in self.times.items():
            self._limits.setdefault(passage.mobile, ({}, 1.0))[0][column] = 1.0
        commodities = {(goal, d.size): None for d in demands.values() for _, goal in d.ways}
        for goal, size in commodities:
            for hop in hops:
                if hop.sender != goal and (capacity := hop.capacities[size]):
                    # As a share of its resource's time, which keeps the rows well scaled.
                    column, unit = self.variable(0.0, inf), capacity if capacity < inf else 1.0
                    balances[goal, size, hop.sender][column] = unit
                    if hop.receiver != goal:
                        balances[goal, size, hop.receiver][column] = -unit
                    if capacity < inf:
                        self._time_of(hop)[column] = 1.0
                    if hop.costs:
                        self.costs[column] = hop.costs[size] * unit
        for place, demand in demands.items():
            for start, goal in demand.ways:
                balances[goal, demand.size, start][self.rates[place]] = -1.0
        self._balances = list(balances.values())

    def variable(self, least: float, most: float) -> int:
        self.bounds.append((least, most))
        return len(self.bounds) - 1

    def best(self, gains: Row, rows: list[Limit], bounds: Bounds) -> Solution:
        for may_simplify in (True, False):  # that can round a narrow programme into an empty one
            if best := self.solve(gains, rows, bounds, may_simplify):
                return best
        raise FerryError("the solver found no optimum: the rates may differ too widely")

    def solve(
        self, gains: Row, rows: list[Limit], bounds: Bounds, may_simplify: bool = True
    ) -> Solution | None:
        from scipy.optimize import linprog  # late: it is optional, and slow to load

        limits = [*self._limits.values(), *rows]
        result = linprog(
            [-gains.get(column, 0.0) for column in range(len(self.bounds))],
            A_ub=self._matrix([row for row, _ in limits]),
            b_ub=[limit for _, limit in limits],
            A_eq=self._matrix(self._balances),
            b_eq=[0.0] * len(self._balances),
            bounds=[bounds.get(column, usual) for column, usual in enumerate(self.bounds)],
            options={"presolve": may_simplify},
        )
        if not result.success:
            return None
        prices = zip(self._limits.items(), result.ineqlin.marginals, strict=False)
        worths = {
            what: price * sum(result.x[column] for column, n in row.items() if n > 0)
            for (what, (row, _)), price in prices
        }
        worths |= {p: result.lower.marginals[column] * p.duty for p, column in self.times.items()}
        binding = [what for what, w in worths.items() if abs(w) > _BINDING * abs(result.fun)]
        return Solution(list(map(float, result.x)), binding)

    def _time_of(self, hop: Hop) -> Row:
        """The row that shares out its resource's time."""
        limit: Limit = ({self.times[hop.passage]: -1.0}, 0.0) if hop.passage else ({}, 1.0)
        return self._limits.setdefault(hop.resource, limit)[0]

    def _matrix(self, rows: list[Row]) -> object:
        from scipy.sparse import coo_array

        places = [number for number, row in enumerate(rows) for _ in row]
        columns = [column for row in rows for column in row]
        values = [value for row in rows for value in row.values()]
        return coo_array((values, (places, columns)), shape=(len(rows), len(self.bounds)))
