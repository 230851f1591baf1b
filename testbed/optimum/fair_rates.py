"""Weighted proportional fairness over a network of shared resources, as linear programmes.

The logarithm is replaced by its tangents, and a new one is added at each solution until the
solutions stop moving (Kelley's cutting planes).
"""

from collections.abc import Mapping, Sequence
from math import inf, log

from .linear_programme import Bounds, Demand, Hop, Limit, Passage, Programme, Row, reaches

_PRECISION = 1e-5
_MAX_ROUNDS = 60
_NOTHING = 1e-4
"""A share of what a demand could have alone, below which it is rounding."""
_MIN_TANGENT = 1e-8
"""The solver takes no steeper one."""
_FIRST_TANGENTS = [2 ** (-step / 2) for step in range(40)]
_UTILITY_SCALE = 1e4
"""The solver's tolerance is absolute, and the logarithm is flat near an optimum."""


def fair_rates(
    hops: Sequence[Hop], demands: Sequence[Demand], passages: Sequence[Passage] = ()
) -> list[float]:
    """In packets a second. Demands that are not elastic are served first."""
    rates = [0.0] * len(demands)
    bounded = {}
    for place, demand in enumerate(demands):
        if reaches(hops, demand, unlimited=True):
            rates[place] = demand.most
        elif demand.most and reaches(hops, demand):
            bounded[place] = demand
    if bounded:
        sharing = _Sharing(hops, bounded, passages)
        for is_elastic in (False, True):
            for place, rate in sharing.share(is_elastic=is_elastic).items():
                rates[place] = rate
    return rates


class _Sharing:
    def __init__(
        self, hops: Sequence[Hop], demands: Mapping[int, Demand], passages: Sequence[Passage]
    ) -> None:
        self._demands = demands
        self._programme = programme = Programme(hops, demands, passages)
        self._column, self._bounds = programme.rates, programme.bounds
        self._utility = {place: programme.variable(0.0, 0.0) for place in demands}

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
        return asked if self._programme.solve({}, [], bounds) else {}

    def _fair(self, demands: Mapping[int, Demand]) -> dict[int, float]:
        columns, alone = self._column, {}
        for place, demand in demands.items():
            alone[place] = self._most_for(columns[place], demand.most)
        living = [place for place in demands if alone[place]]
        bounds = {columns[p]: (0.0, demands[p].most) for p in living}
        bounds |= {self._utility[p]: (-inf, inf) for p in living}
        heaviest = max(demand.weight for demand in demands.values())
        gains = {self._utility[p]: demands[p].weight / heaviest for p in living}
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

    def _tangent(self, place: int, rate: float, unit: float) -> Limit:
        column, rate = self._column[place], max(rate, _MIN_TANGENT)
        row = {self._utility[place]: 1.0, column: -_UTILITY_SCALE / rate}
        return row, _UTILITY_SCALE * (log(rate / unit) - 1)

    def _best(self, gains: Row, rows: list[Limit], bounds: Bounds) -> list[float]:
        return self._programme.best(gains, rows, bounds).values
