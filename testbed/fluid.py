"""Weighted proportional fairness over a network of shared resources, as linear programmes.

The logarithm is replaced by its tangents, and a new one is added at each solution until the
solutions stop moving (Kelley's cutting planes).
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from math import inf, log
from typing import NamedTuple

from ferryd.daemon.errors import FerryError

_PRECISION = 1e-5
_MAX_ROUNDS = 60
_NOTHING = 1e-4
"""A share of what a demand could have alone, below which it is rounding."""
_LEAST_TANGENT = 1e-8
"""The solver takes no steeper one."""
_FIRST_TANGENTS = [2 ** (-step / 2) for step in range(40)]
_UTILITY_SCALE = 1e4
"""The solver's tolerance is absolute, and the logarithm is flat near an optimum."""


class Hop(NamedTuple):
    sender: int
    receiver: int
    resource: Hashable  # hops with the same one share its time
    capacities: Mapping[int, float]  # packets a second with all of that time, by their size


class Demand(NamedTuple):
    ways: Sequence[tuple[int, int]]  # each packet goes from the first node to the second, of each
    size: int
    weight: float
    most: float  # packets a second
    is_elastic: bool


def fair_rates(hops: Sequence[Hop], demands: Sequence[Demand]) -> list[float]:
    """In packets a second. Demands that are not elastic are served first."""
    rates = [0.0] * len(demands)
    bounded = {}
    for place, demand in enumerate(demands):
        if all(_reaches(hops, demand.size, *way, unlimited=True) for way in demand.ways):
            rates[place] = demand.most
        elif demand.most and all(_reaches(hops, demand.size, *way) for way in demand.ways):
            bounded[place] = demand
    if bounded:
        programme = _Programme(hops, bounded)
        for is_elastic in (False, True):
            for place, rate in programme.share(is_elastic=is_elastic).items():
                rates[place] = rate
    return rates


def _reaches(
    hops: Sequence[Hop], size: int, start: int, goal: int, unlimited: bool = False
) -> bool:
    onward = defaultdict(list)
    for hop in hops:
        if hop.capacities[size] == inf if unlimited else hop.capacities[size] > 0:
            onward[hop.sender].append(hop.receiver)
    seen, frontier = {start}, [start]
    while frontier:
        news = set(onward[frontier.pop()]) - seen
        seen |= news
        frontier += news
    return goal in seen


_Row = dict[int, float]


class _Programme:
    """Its variables are each demand's rate and utility, then each commodity's flow on each hop."""

    def __init__(self, hops: Sequence[Hop], demands: Mapping[int, Demand]) -> None:
        self._demands = demands
        self._column = {place: 2 * count for count, place in enumerate(demands)}
        self._bounds: list[tuple[float, float]] = [(0.0, 0.0)] * (2 * len(demands))
        balances: defaultdict[Hashable, _Row] = defaultdict(dict)
        shares: defaultdict[Hashable, _Row] = defaultdict(dict)
        commodities = {(goal, d.size): None for d in demands.values() for _, goal in d.ways}
        for goal, size in commodities:
            for hop in hops:
                if hop.sender != goal and (capacity := hop.capacities[size]):
                    # As a share of its resource's time, which keeps the rows well scaled.
                    column, unit = len(self._bounds), capacity if capacity < inf else 1.0
                    self._bounds.append((0.0, inf))
                    balances[goal, size, hop.sender][column] = unit
                    if hop.receiver != goal:
                        balances[goal, size, hop.receiver][column] = -unit
                    if capacity < inf:
                        shares[hop.resource][column] = 1.0
        for place, demand in demands.items():
            for start, goal in demand.ways:
                balances[goal, demand.size, start][self._column[place]] = -1.0
        self._balances, self._shares = list(balances.values()), list(shares.values())

    def share(self, *, is_elastic: bool) -> dict[int, float]:
        """Share out what is left among one kind of demand, which then keeps its rates."""
        demands = {p: d for p, d in self._demands.items() if d.is_elastic == is_elastic}
        if not demands:
            return {}
        rates = self._all_they_ask(demands) or self._fair(demands)
        for place, rate in rates.items():
            self._bounds[self._column[place]] = (rate * (1 - _NOTHING / 1000), rate)
        return rates

    def _all_they_ask(self, demands: Mapping[int, Demand]) -> dict[int, float]:
        asked = {place: demand.most for place, demand in demands.items()}
        if inf in asked.values():
            return {}
        bounds = {self._column[place]: (most, most) for place, most in asked.items()}
        return asked if self._solve({}, [], bounds) else {}

    def _fair(self, demands: Mapping[int, Demand]) -> dict[int, float]:
        columns, alone = self._column, {}
        for place, demand in demands.items():
            alone[place] = self._most_for(columns[place], demand.most)
        living = [place for place in demands if alone[place]]
        bounds = {columns[p]: (0.0, demands[p].most) for p in living}
        bounds |= {columns[p] + 1: (-inf, inf) for p in living}
        heaviest = max(demand.weight for demand in demands.values())
        gains = {columns[p] + 1: demands[p].weight / heaviest for p in living}
        rows = [
            self._tangent(p, alone[p] * share, alone[p])
            for p in living
            for share in _FIRST_TANGENTS
        ]
        rates = dict.fromkeys(demands, 0.0)
        for _ in range(_MAX_ROUNDS if living else 0):
            best, before = self._best(gains, rows, bounds), dict(rates)
            rates |= {p: best[columns[p]] for p in living}
            if all(abs(rates[p] - before[p]) <= _PRECISION * rates[p] for p in living):
                break
            rows += [self._tangent(p, max(rates[p], _NOTHING * alone[p]), alone[p]) for p in living]
        return rates

    def _most_for(self, column: int, most: float) -> float:
        """What one demand could have of what is left, or 0 if only rounding has left it."""
        left = self._best({column: 1.0}, [], {column: (0.0, most)})[column]
        if left < _NOTHING * sum(self._bounds[each][1] for each in self._column.values()):
            empty = dict.fromkeys(self._column.values(), (0.0, 0.0)) | {column: (0.0, most)}
            if left < _NOTHING * self._best({column: 1.0}, [], empty)[column]:
                return 0.0
        return max(left, 0.0)

    def _tangent(self, place: int, rate: float, unit: float) -> tuple[_Row, float]:
        column, rate = self._column[place], max(rate, _LEAST_TANGENT)
        row = {column + 1: 1.0, column: -_UTILITY_SCALE / rate}
        return row, _UTILITY_SCALE * (log(rate / unit) - 1)

    def _best(
        self, gains: _Row, rows: list[tuple[_Row, float]], bounds: Mapping[int, tuple[float, float]]
    ) -> list[float]:
        for may_simplify in (True, False):  # that can round a narrow programme into an empty one
            if best := self._solve(gains, rows, bounds, may_simplify):
                return best
        raise FerryError("the solver found no optimum: the rates may differ too widely")

    def _solve(
        self,
        gains: _Row,
        rows: list[tuple[_Row, float]],
        bounds: Mapping[int, tuple[float, float]],
        may_simplify: bool = True,
    ) -> list[float] | None:
        from scipy.optimize import linprog  # late: it is optional, and slow to load

        limits = [(row, 1.0) for row in self._shares] + rows
        result = linprog(
            [-gains.get(column, 0.0) for column in range(len(self._bounds))],
            A_ub=self._matrix([row for row, _ in limits]),
            b_ub=[limit for _, limit in limits],
            A_eq=self._matrix(self._balances),
            b_eq=[0.0] * len(self._balances),
            bounds=[bounds.get(column, usual) for column, usual in enumerate(self._bounds)],
            options={"presolve": may_simplify},
        )
        return list(map(float, result.x)) if result.success else None

    def _matrix(self, rows: list[_Row]) -> object:
        from scipy.sparse import coo_array

        places = [number for number, row in enumerate(rows) for _ in row]
        columns = [column for row in rows for column in row]
        values = [value for row in rows for value in row.values()]
        return coo_array((values, (places, columns)), shape=(len(rows), len(self._bounds)))
