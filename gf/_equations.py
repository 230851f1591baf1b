"""Linear equations in the missing packets, solved as they come."""

from bisect import bisect_left
from itertools import compress
from typing import TypeAlias

import numpy
from numpy.typing import NDArray

from ._field import PRIME, Symbols

_Rows: TypeAlias = NDArray[numpy.int64]

_PRIME = numpy.array(PRIME, numpy.int64)
"""With rows this short, numpy would take as long to convert an int as to use it."""


class Equations:
    """Kept in reduced row echelon form. Only a missing packet has a column, so the work follows
    the losses and not the length of a run.

    No row holds a packet's symbols. Its right side is a weight for each of the `Totals`.
    """

    def __init__(self) -> None:
        self.unknowns: list[int] = []  # the columns' packets, in order
        self._pivots: list[int] = []  # each row's first column, which no other row uses
        self._rows: _Rows = numpy.zeros((0, 0), numpy.int64)  # factors, and then weights
        self._may_have_solved = False

    def __len__(self) -> int:
        return len(self._pivots)

    @property
    def leads(self) -> list[int]:
        """Each row's first unknown."""
        return [self.unknowns[column] for column in self._pivots]

    def has_unknown(self, number: int) -> bool:
        place = bisect_left(self.unknowns, number)
        return number in self.unknowns[place : place + 1]

    def add(self, numbers: list[int], factors: Symbols | int) -> bool:
        """Returns whether it says anything new. If so, its right side must be the next total."""
        places = self._columns_for(numbers)
        old, columns = self._rows, len(self.unknowns)
        rows = numpy.zeros((len(old) + 1, old.shape[1] + 1), numpy.int64)
        rows[:-1, :-1] = old
        row = rows[-1]
        row[places] = factors
        row[-1] = 1
        row -= row.take(self._pivots).dot(rows[:-1])
        row %= _PRIME
        pivot, other = [*row.nonzero()[0].tolist(), columns][:2]
        if pivot >= columns:
            return False
        row = row * pow(row.item(pivot), -1, PRIME)
        rows -= rows[:, pivot, None] * row
        rows[-1] = row
        rows %= _PRIME
        self._rows = rows
        self._pivots.append(pivot)
        # A row that is solved has a zero in every column without a pivot, such as the other.
        self._may_have_solved = other >= columns or 0 in rows[:, other].tolist()
        return True

    def take_solved(self) -> tuple[list[int], Symbols] | None:
        """The packets that have a row to themselves, and their weights."""
        if not self._may_have_solved:
            return None
        columns = len(self.unknowns)
        is_solved = self._rows[:, :columns].sum(axis=1) == 1  # a pivot is 1, and none is negative
        if not (numbers := list(compress(self.leads, is_solved.tolist()))):
            return None
        weights = self._rows[is_solved, columns:].astype(numpy.uint16)
        self._keep(~is_solved)
        return numbers, weights

    def take_weights(self) -> Symbols:
        """From now on, the totals must be the rows' own right sides."""
        factors, weights = self._rows[:, : len(self.unknowns)], self._rows[:, len(self.unknowns) :]
        self._rows = numpy.concatenate([factors, numpy.eye(len(factors), dtype=numpy.int64)], 1)
        return weights.astype(numpy.uint16)

    def forget(self, before: int) -> None:
        self._keep(numpy.array([lead >= before for lead in self.leads], bool))

    def _columns_for(self, numbers: list[int]) -> slice | list[int]:
        """Adds those that it lacks."""
        old, rows = self.unknowns, self._rows
        if not old:
            self.unknowns, self._rows = numbers, numpy.zeros((0, len(numbers)), numpy.int64)
        if numbers == self.unknowns:
            return slice(len(numbers))
        self.unknowns = sorted({*old, *numbers})
        if added := len(self.unknowns) - len(old):
            places = self._places(old)
            self._rows = numpy.zeros((len(rows), rows.shape[1] + added), numpy.int64)
            self._rows[:, places] = rows[:, : len(old)]
            self._rows[:, len(self.unknowns) :] = rows[:, len(old) :]
            self._pivots = [places[column] for column in self._pivots]
        return self._places(numbers)

    def _places(self, numbers: list[int]) -> list[int]:
        return [bisect_left(self.unknowns, number) for number in numbers]

    def _keep(self, is_kept: NDArray[numpy.bool_]) -> None:
        """Keep these rows, and the unknowns that they use."""
        if not (leads := list(compress(self.leads, is_kept.tolist()))):
            self.unknowns, self._pivots = [], []
            return
        rows = self._rows[is_kept]
        is_used = numpy.count_nonzero(rows, axis=0) > 0
        is_used[len(self.unknowns) :] = True
        self.unknowns = list(compress(self.unknowns, is_used.tolist()))
        self._pivots = self._places(leads)
        self._rows = rows[:, is_used]
