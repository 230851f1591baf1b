"""Multi-commodity flow over shared resources, as a linear programme. Callers give the objective.

A *resource* is the airtime of one direction of a link, or of a shared channel. A *mobile* is a data
mule, which divides its time among vehicle routes. A *column* is a variable's index.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from math import inf
from typing import NamedTuple, TypeAlias

from ferryd.daemon.common.errors import FerryError

Row: TypeAlias = dict[int, float]
"""A sparse row of coefficients, by column."""
Constraint: TypeAlias = tuple[Row, float]
"""The constraint that a row's weighted sum is at most a number."""
Bounds: TypeAlias = Mapping[int, tuple[float, float]]
"""Lower and upper bounds, by column."""

_MIN_BOTTLENECK_ELASTICITY = 1e-3
"""A constraint counts as a bottleneck if relaxing it by 1% would improve the objective by more than
this many per cent. The threshold keeps negligible constraints out of the report."""


class RouteOption(NamedTuple):
    """A vehicle route that a mobile may choose."""

    mobile: str
    route: str
    duty: float  # the minimum share of the mobile's time that this route must get
    cost_per_second: float


class Hop(NamedTuple):
    """A directed edge between two nodes, which are given by their numbers."""

    sender: int
    receiver: int
    resource: Hashable  # hops with the same resource share its time
    # For each packet size, the packets a second that the hop carries if it has the resource to
    # itself all of the time.
    capacities: Mapping[int, float]
    route_option: RouteOption | None = None  # if set, the hop exists only on this route's trips
    costs: Mapping[int, float] | None = None  # the cost of a packet, by its size


class Demand(NamedTuple):
    """The traffic that one flow offers."""

    node_pairs: Sequence[tuple[int, int]]  # (source, destination); a ping has one pair each way
    size: int  # bytes in each IP packet
    weight: float
    max_rate: float  # packets a second
    is_elastic: bool


class Solution(NamedTuple):
    values: list[float]
    # The bottlenecks: resources, mobiles short of time, and routes held at their minimum share.
    binding: list[Hashable]


def is_reachable(hops: Sequence[Hop], demand: Demand, *, unlimited: bool = False) -> bool:
    """Whether the demand has a route over hops of non-zero capacity or, with `unlimited`, over hops
    of infinite capacity."""
    onward = defaultdict(list)
    for hop in hops:
        if hop.capacities[demand.size] == inf if unlimited else hop.capacities[demand.size] > 0:
            onward[hop.sender].append(hop.receiver)
    for start, destination in demand.node_pairs:
        seen, frontier = {start}, [start]
        while frontier:
            new_nodes = set(onward[frontier.pop()]) - seen
            seen |= new_nodes
            frontier += new_nodes
        if destination not in seen:
            return False
    return True


class Programme:
    """A linear programme whose variables are each demand's rate, each vehicle route's share of its
    mobile's time, and each commodity's flow on each hop. A commodity is a destination and a packet
    size."""

    def __init__(
        self,
        hops: Sequence[Hop],
        demands: Mapping[int, Demand],
        route_options: Sequence[RouteOption] = (),
    ) -> None:
        self.bounds: list[tuple[float, float]] = []
        # The column of each demand's rate, by the demand's index.
        self.rates = {index: self.variable(0.0, 0.0) for index in demands}
        # The column of each vehicle route's share of its mobile's time.
        self.times = {option: self.variable(option.duty, inf) for option in route_options}
        self.costs: Row = {column: p.cost_per_second for p, column in self.times.items()}
        # Flow conservation, by commodity and node.
        balances: defaultdict[Hashable, Row] = defaultdict(dict)
        self._constraints: dict[Hashable, Constraint] = {}
        for option, column in self.times.items():
            self._constraints.setdefault(option.mobile, ({}, 1.0))[0][column] = 1.0
        commodities = {
            (destination, d.size): None for d in demands.values() for _, destination in d.node_pairs
        }
        for destination, size in commodities:
            for hop in hops:
                if hop.sender != destination and (capacity := hop.capacities[size]):
                    # The variable is the share of the resource's time that the flow uses, rather
                    # than its rate, which keeps the coefficients well scaled.
                    column, unit = self.variable(0.0, inf), capacity if capacity < inf else 1.0
                    balances[destination, size, hop.sender][column] = unit
                    if hop.receiver != destination:
                        balances[destination, size, hop.receiver][column] = -unit
                    if capacity < inf:
                        self._time_of(hop)[column] = 1.0
                    if hop.costs:
                        self.costs[column] = hop.costs[size] * unit
        for index, demand in demands.items():
            for start, destination in demand.node_pairs:
                balances[destination, demand.size, start][self.rates[index]] = -1.0
        self._balances = list(balances.values())

    def variable(self, lower: float, upper: float) -> int:
        """Add a variable with these bounds, and return its column."""
        self.bounds.append((lower, upper))
        return len(self.bounds) - 1

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        self.bounds[column] = (lower, upper)

    def best(self, objective: Row, rows: list[Constraint], bounds: Bounds) -> Solution:
        """Like `solve`, but retries without presolve, and raises if there is still no solution."""
        # Presolve's rounding can make a tight programme infeasible.
        for presolve in (True, False):
            if best := self.solve(objective, rows, bounds, presolve):
                return best
        raise FerryError("the solver found no optimum: the rates may differ too widely")

    def solve(
        self, objective: Row, rows: list[Constraint], bounds: Bounds, presolve: bool = True
    ) -> Solution | None:
        """Maximise `objective`, with extra constraints and replaced bounds for this call only.
        Returns None if the solver finds no optimum."""
        from scipy.optimize import linprog  # imported here: scipy is optional, and slow to load

        constraints = [*self._constraints.values(), *rows]
        result = linprog(
            [-objective.get(column, 0.0) for column in range(len(self.bounds))],
            A_ub=self._matrix([row for row, _ in constraints]),
            b_ub=[limit for _, limit in constraints],
            A_eq=self._matrix(self._balances),
            b_eq=[0.0] * len(self._balances),
            bounds=[bounds.get(column, default) for column, default in enumerate(self.bounds)],
            options={"presolve": presolve},
        )
        if not result.success:
            return None
        prices = zip(self._constraints.items(), result.ineqlin.marginals, strict=False)
        sensitivities = {
            what: price * sum(result.x[column] for column, n in row.items() if n > 0)
            for (what, (row, _)), price in prices
        }
        sensitivities |= {
            p: result.lower.marginals[column] * p.duty for p, column in self.times.items()
        }
        binding = [
            what
            for what, w in sensitivities.items()
            if abs(w) > _MIN_BOTTLENECK_ELASTICITY * abs(result.fun)
        ]
        return Solution(list(map(float, result.x)), binding)

    def _time_of(self, hop: Hop) -> Row:
        """Return the row of the constraint that limits the total use of the hop's resource."""
        limit: Constraint = (
            ({self.times[hop.route_option]: -1.0}, 0.0) if hop.route_option else ({}, 1.0)
        )
        return self._constraints.setdefault(hop.resource, limit)[0]

    def _matrix(self, rows: list[Row]) -> object:
        from scipy.sparse import coo_array

        row_numbers = [number for number, row in enumerate(rows) for _ in row]
        columns = [column for row in rows for column in row]
        values = [value for row in rows for value in row.values()]
        return coo_array((values, (row_numbers, columns)), shape=(len(rows), len(self.bounds)))
