"""Sets of chunk numbers, checked against Python's sets."""

from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.wire.ranges import Ranges

numbers = st.sets(st.integers(0, 40))


@given(numbers, numbers)
def test_ranges_behave_as_sets_do(one, other):
    a, b = Ranges.of(one), Ranges.of(other)
    assert list(a | b) == sorted(one | other)
    assert list(a & b) == sorted(one & other)
    assert list(a - b) == sorted(one - other)
    assert (len(a), a == b, Ranges.decode(a.encode())) == (len(one), one == other, a)


def test_a_whole_file_with_one_gap_is_two_runs():
    assert (Ranges.below(10**7) - Ranges.of([5])).runs == ((0, 5), (6, 10**7))
