"""Weighted proportional fairness over a network of shared resources, by linear programming.

The utility, log(rate), is approximated by its tangents. A new tangent is added at each solution
until the solutions converge (Kelley's cutting-plane method). A *demand* is the traffic of one flow.
"""

from collections.abc import Mapping, Sequence
from math import inf, log

from .linear_programme import (
    Bounds,
    Constraint,
    Demand,
    Hop,
    Programme,
    RouteOption,
    Row,
    is_reachable,
)

_CONVERGED_SHARE = 1e-5
"""The iteration stops when no rate changes by more than this share. Results are printed to five
significant digits."""
_MAX_ITERATIONS = 60
"""The most iterations, which bounds the time taken if the rates do not converge."""
_NEGLIGIBLE_SHARE = 1e-4
"""A rate counts as rounding error if it is below this share of the rate that the demand could get
with no competition."""
_MIN_TANGENT_RATE = 1e-8
"""The lowest rate, in packets a second, at which a tangent is taken. At a lower rate, the tangent
would be too steep for the solver."""
_FIRST_TANGENTS = [2 ** (-step / 2) for step in range(40)]
"""The rates of the initial tangents, as shares of the rate that a demand could get with no
competition: from 1 down to about a millionth, in steps of the square root of 2."""
_UTILITY_SCALE = 1e4
"""Utilities are multiplied by this factor, because the solver's tolerance is absolute and the
objective is flat near its optimum."""


def fair_rates(
    hops: Sequence[Hop], demands: Sequence[Demand], route_options: Sequence[RouteOption] = ()
) -> list[float]:
    """Return each demand's rate, in packets a second. Inelastic demands are served first."""
    rates = [0.0] * len(demands)
    bounded = {}
    for index, demand in enumerate(demands):
        if is_reachable(hops, demand, unlimited=True):
            rates[index] = demand.max_rate
        elif demand.max_rate and is_reachable(hops, demand):
            bounded[index] = demand
    if bounded:
        allocator = _Allocator(hops, bounded, route_options)
        for is_elastic in (False, True):
            for index, rate in allocator.share(is_elastic=is_elastic).items():
                rates[index] = rate
    return rates


class _Allocator:
    """Allocates capacity to demands that are reachable and have a finite bottleneck."""

    def __init__(
        self,
        hops: Sequence[Hop],
        demands: Mapping[int, Demand],
        route_options: Sequence[RouteOption],
    ) -> None:
        self._demands = demands
        self._programme = programme = Programme(hops, demands, route_options)
        self._column = programme.rates
        self._utility = {index: programme.variable(0.0, 0.0) for index in demands}

    def share(self, *, is_elastic: bool) -> dict[int, float]:
        """Allocate the remaining capacity to the elastic or the inelastic demands, and fix their
        rates for later calls."""
        demands = {p: d for p, d in self._demands.items() if d.is_elastic == is_elastic}
        if not demands:
            return {}
        rates = self._full_rates(demands) or self._fair(demands)
        for index, rate in rates.items():
            self._programme.set_bounds(
                self._column[index], rate * (1 - _NEGLIGIBLE_SHARE / 1000), rate
            )
        return rates

    def _full_rates(self, demands: Mapping[int, Demand]) -> dict[int, float]:
        """Return every demand's full rate if all of them fit, and otherwise an empty dict."""
        asked = {index: demand.max_rate for index, demand in demands.items()}
        if inf in asked.values():
            return {}
        bounds = {self._column[index]: (max_rate, max_rate) for index, max_rate in asked.items()}
        return asked if self._programme.solve({}, [], bounds) else {}

    def _fair(self, demands: Mapping[int, Demand]) -> dict[int, float]:
        """Return the proportionally fair rates, by adding tangents until they converge."""
        columns, alone = self._column, {}
        for index, demand in demands.items():
            alone[index] = self._max_rate_alone(columns[index], demand.max_rate)
        servable = [index for index in demands if alone[index]]
        bounds = {columns[p]: (0.0, demands[p].max_rate) for p in servable}
        bounds |= {self._utility[p]: (-inf, inf) for p in servable}
        heaviest = max(demand.weight for demand in demands.values())
        objective = {self._utility[p]: demands[p].weight / heaviest for p in servable}
        rows = [
            self._tangent(p, alone[p] * share, alone[p])
            for p in servable
            for share in _FIRST_TANGENTS
        ]
        rates = dict.fromkeys(demands, 0.0)
        for _ in range(_MAX_ITERATIONS if servable else 0):
            best, before = self._best(objective, rows, bounds), dict(rates)
            rates |= {p: best[columns[p]] for p in servable}
            if all(abs(rates[p] - before[p]) <= _CONVERGED_SHARE * rates[p] for p in servable):
                break
            rows += [
                self._tangent(p, max(rates[p], _NEGLIGIBLE_SHARE * alone[p]), alone[p])
                for p in servable
            ]
        return rates

    def _max_rate_alone(self, column: int, max_rate: float) -> float:
        """Return the rate that one demand could get if it had all the remaining capacity, or 0 if
        that rate is only rounding error."""
        left = self._best({column: 1.0}, [], {column: (0.0, max_rate)})[column]
        allocated = sum(self._programme.bounds[each][1] for each in self._column.values())
        if left < _NEGLIGIBLE_SHARE * allocated:
            empty = dict.fromkeys(self._column.values(), (0.0, 0.0)) | {column: (0.0, max_rate)}
            if left < _NEGLIGIBLE_SHARE * self._best({column: 1.0}, [], empty)[column]:
                return 0.0
        return max(left, 0.0)

    def _tangent(self, index: int, rate: float, unit: float) -> Constraint:
        """Return the constraint that keeps the utility of demand `index` below the tangent to log(x
        / unit) at x = `rate`."""
        column, rate = self._column[index], max(rate, _MIN_TANGENT_RATE)
        row = {self._utility[index]: 1.0, column: -_UTILITY_SCALE / rate}
        return row, _UTILITY_SCALE * (log(rate / unit) - 1)

    def _best(self, objective: Row, rows: list[Constraint], bounds: Bounds) -> list[float]:
        return self._programme.best(objective, rows, bounds).values
