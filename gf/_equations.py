"""Linear equations in the missing packets, solved as they come."""

from bisect import bisect_left

import numpy
from numpy.typing import NDArray

from ._field import Matrix, inverse, reduced


class Equations:
    """Kept in reduced row echelon form. Only a missing packet has a column, so the work follows
    the losses and not the length of a run."""

    def __init__(self) -> None:
        self.unknowns: list[int] = []  # the columns' packets, in order
        self.leads: list[int] = []  # each row's first unknown, which no other row has
        self._rows: Matrix = numpy.zeros((0, 0))  # factors of the unknowns, and then the sum

    def __contains__(self, number: int) -> bool:
        place = bisect_left(self.unknowns, number)
        return number in self.unknowns[place : place + 1]

    def add(self, numbers: list[int], factors: Matrix, total: Matrix) -> list[tuple[int, Matrix]]:
        """Returns the packets that this equation solves, as numbers and symbols."""
        self._make_space(numbers, len(total))
        columns, rows = len(self.unknowns), self._rows
        row = numpy.zeros(rows.shape[1])
        row[self._places(numbers)] = factors
        row[columns : columns + len(total)] = total
        row = reduced(row - row[self._places(self.leads)] @ rows)
        if len(left := row[:columns].nonzero()[0]):
            row = reduced(row * inverse(row[left[0]]))
            self._rows = numpy.vstack([reduced(rows - rows[:, left[0], None] * row), row])
            self.leads.append(self.unknowns[left[0]])
        is_solved = numpy.count_nonzero(self._rows[:, :columns], axis=1) == 1
        solved = [(self.leads[at], self._rows[at, columns:]) for at in is_solved.nonzero()[0]]
        if solved:
            self._keep(~is_solved)
        return solved

    def forget(self, before: int) -> None:
        if self.unknowns and self.unknowns[0] < before:
            self._keep(numpy.array([lead >= before for lead in self.leads], bool))

    def _places(self, numbers: list[int]) -> list[int]:
        return [bisect_left(self.unknowns, number) for number in numbers]

    def _make_space(self, numbers: list[int], width: int) -> None:
        old, rows = self.unknowns, self._rows
        self.unknowns = sorted({*old, *numbers})
        columns, old_width = len(self.unknowns), rows.shape[1] - len(old)
        if columns > len(old) or width > old_width:
            self._rows = numpy.zeros((len(rows), columns + max(width, old_width)))
            self._rows[:, self._places(old)] = rows[:, : len(old)]
            self._rows[:, columns : columns + old_width] = rows[:, len(old) :]

    def _keep(self, is_kept: NDArray[numpy.bool_]) -> None:
        """Keep these rows, and the columns that they use."""
        rows = self._rows[is_kept]
        is_used = numpy.count_nonzero(rows, axis=0) > 0
        is_used[len(self.unknowns) :] = len(rows) > 0
        self.leads = [lead for lead, kept in zip(self.leads, is_kept, strict=True) if kept]
        self.unknowns = [n for n, used in zip(self.unknowns, is_used, strict=False) if used]
        self._rows = rows[:, is_used]
