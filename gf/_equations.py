"""Incremental Gaussian elimination, with the missing packets as the unknowns.

The packet data is kept apart, in rows called *totals* (see `Totals`). An equation's right-hand side
is a weighted sum of the totals, and its *weights* are the multipliers in that sum.
"""

from bisect import bisect_left
from itertools import compress
from typing import TypeAlias

import numpy
from numpy.typing import NDArray

from ._field import PRIME, Symbols

_Rows: TypeAlias = NDArray[numpy.int64]

_PRIME = numpy.array(PRIME, numpy.int64)
"""The modulus as a numpy array. The rows are so short that converting a Python int would take numpy
as long as the arithmetic."""


class Equations:
    """A linear system, kept in reduced row echelon form.

    Only missing packets have columns, so the work grows with the number of losses and not with the
    number of packets that a repair combines. The rows hold no packet data, only coefficients and
    weights.
    """

    def __init__(self) -> None:
        self.unknowns: list[int] = []  # each column's packet number, in ascending order
        self._pivots: list[int] = []  # each row's pivot column, which is zero in all other rows
        # Each row holds one equation's coefficients, and then its weights.
        self._rows: _Rows = numpy.zeros((0, 0), numpy.int64)
        self._may_have_solved = False  # if False, `take_solved` need not search the rows

    def __len__(self) -> int:
        return len(self._pivots)

    @property
    def pivot_packets(self) -> list[int]:
        """The packet number of each row's pivot."""
        return [self.unknowns[column] for column in self._pivots]

    def has_unknown(self, number: int) -> bool:
        index = bisect_left(self.unknowns, number)
        return number in self.unknowns[index : index + 1]

    def add(self, numbers: list[int], factors: Symbols | int) -> bool:
        """Add an equation in these packets, if it is linearly independent of the others.

        Return whether it was added. If so, the caller must append its right-hand side to the
        totals.
        """
        indexes = self._columns_for(numbers)
        old, columns = self._rows, len(self.unknowns)
        rows = numpy.zeros((len(old) + 1, old.shape[1] + 1), numpy.int64)
        rows[:-1, :-1] = old
        row = rows[-1]
        row[indexes] = factors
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
        # A solved row is zero in every non-pivot column, so one such column serves as a quick test.
        self._may_have_solved = other >= columns or 0 in rows[:, other].tolist()
        return True

    def take_solved(self) -> tuple[list[int], Symbols] | None:
        """Remove the rows that have only one unknown left. Return those packets' numbers and the
        rows' weights, or None if there is no such row."""
        if not self._may_have_solved:
            return None
        columns = len(self.unknowns)
        # A row's pivot is 1 and no coefficient is negative, so a sum of 1 means that the pivot is
        # the row's only unknown.
        is_solved = self._rows[:, :columns].sum(axis=1) == 1
        if not (numbers := list(compress(self.pivot_packets, is_solved.tolist()))):
            return None
        weights = self._rows[is_solved, columns:].astype(numpy.uint16)
        self._keep(~is_solved)
        return numbers, weights

    def take_weights(self) -> Symbols:
        """Return the weights, and reset them to the identity matrix. The caller must then replace
        the totals with their sums under the returned weights."""
        factors, weights = self._rows[:, : len(self.unknowns)], self._rows[:, len(self.unknowns) :]
        self._rows = numpy.concatenate([factors, numpy.eye(len(factors), dtype=numpy.int64)], 1)
        return weights.astype(numpy.uint16)

    def forget(self, before: int) -> None:
        """Drop the equations that involve a packet numbered below `before`."""
        self._keep(
            numpy.array([pivot_packet >= before for pivot_packet in self.pivot_packets], bool)
        )

    def _columns_for(self, numbers: list[int]) -> slice | list[int]:
        """Return the columns of these packets, adding a column for each new unknown."""
        old, rows = self.unknowns, self._rows
        if not old:
            self.unknowns, self._rows = numbers, numpy.zeros((0, len(numbers)), numpy.int64)
        if numbers == self.unknowns:
            return slice(len(numbers))
        self.unknowns = sorted({*old, *numbers})
        if added := len(self.unknowns) - len(old):
            indexes = self._column_indexes(old)
            self._rows = numpy.zeros((len(rows), rows.shape[1] + added), numpy.int64)
            self._rows[:, indexes] = rows[:, : len(old)]
            self._rows[:, len(self.unknowns) :] = rows[:, len(old) :]
            self._pivots = [indexes[column] for column in self._pivots]
        return self._column_indexes(numbers)

    def _column_indexes(self, numbers: list[int]) -> list[int]:
        return [bisect_left(self.unknowns, number) for number in numbers]

    def _keep(self, is_kept: NDArray[numpy.bool_]) -> None:
        """Keep these rows, and the unknowns that they use."""
        if not (pivot_packets := list(compress(self.pivot_packets, is_kept.tolist()))):
            self.unknowns, self._pivots = [], []
            return
        rows = self._rows[is_kept]
        is_used = numpy.count_nonzero(rows, axis=0) > 0
        is_used[len(self.unknowns) :] = True
        self.unknowns = list(compress(self.unknowns, is_used.tolist()))
        self._pivots = self._column_indexes(pivot_packets)
        self._rows = rows[:, is_used]
