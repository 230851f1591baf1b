"""Duplicate detection in bounded memory: a sliding replay window, and a sparse bitmap."""

WINDOW_COUNTERS = 1024
"""How many counters a ReplayWindow remembers, back from the highest. A smaller window mistakes more
reordered datagrams for replays; a larger one makes each shift of the bitmap cost more."""

PAGE_BITS = 1024
"""Sequence numbers in one page of a SeenSet. A page is one integer, which is copied at each change,
so it is kept small."""
MAX_PAGES = 1024
"""The most pages in a SeenSet: 128 KiB of bitmap, or about a million numbers."""
_FULL_PAGE = (1 << PAGE_BITS) - 1  # a page in which every number has been seen


class ReplayWindow:
    """An anti-replay window, for counters that arrive nearly in order.

    A counter that is older than the window is refused, as if it had been seen.
    """

    __slots__ = ("highest", "missing")

    def __init__(self) -> None:
        self.highest = -1
        self.missing = 0  # bit n: the counter `highest - n` has not arrived

    def has_arrived(self, counter: int) -> bool:
        """Is the counter known to have arrived? False for one that is older than the window."""
        behind = self.highest - counter
        return 0 <= behind < WINDOW_COUNTERS and not self.missing >> behind & 1

    def add(self, counter: int) -> bool:
        """Record a counter. Returns whether it is new."""
        ahead = counter - self.highest
        if ahead > 0:
            if ahead > 1 or self.missing:
                ahead = min(ahead, WINDOW_COUNTERS)
                self.missing = (self.missing << ahead | (1 << ahead) - 2) & (
                    1 << WINDOW_COUNTERS
                ) - 1
            self.highest = counter
            return True
        if -ahead >= WINDOW_COUNTERS or not self.missing >> -ahead & 1:
            return False
        self.missing ^= 1 << -ahead
        return True


class SeenSet:
    """A set of sequence numbers that may arrive in any order, as when two data mules each carry
    part of a flow.

    It is a bitmap in pages, and the lowest pages are dropped as they fill. It is exact unless a
    number is overtaken by more than MAX_PAGES * PAGE_BITS (a million) others; such a number counts
    as seen.
    """

    __slots__ = ("_floor", "_pages")

    def __init__(self) -> None:
        self._floor = 0  # all lower numbers are seen, so in-order arrivals need no page
        self._pages: dict[int, int] = {}

    def __contains__(self, number: int) -> bool:
        page, bit = divmod(number, PAGE_BITS)
        return number < self._floor or bool(self._pages.get(page, 0) >> bit & 1)

    def add(self, number: int) -> bool:
        """Record a number. Returns whether it is new."""
        pages = self._pages
        if number == self._floor and not pages:
            self._floor += 1
            return True
        page, bit = divmod(number, PAGE_BITS)
        if number < self._floor or pages.get(page, 0) >> bit & 1:
            return False
        first, below = divmod(self._floor, PAGE_BITS)
        if below and not pages:
            pages[first] = (1 << below) - 1
        pages[page] = pages.get(page, 0) | 1 << bit
        if len(pages) > MAX_PAGES:
            first = min(pages)
            pages[first] = _FULL_PAGE
        while pages.get(first) == _FULL_PAGE:
            del pages[first]
            first += 1
            self._floor = first * PAGE_BITS
        return True

    def add_range(self, first: int, count: int) -> bool:
        """Record `count` consecutive numbers, but only if all are new. Returns whether they were
        recorded."""
        if first == self._floor and not self._pages:
            self._floor += count
            return True
        numbers = range(first, first + count)
        return not any(map(self.__contains__, numbers)) and all(map(self.add, numbers))
