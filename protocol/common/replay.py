"""Two bounded memories of which sequence numbers have been seen."""

WINDOW = 1024

PAGE_BITS = 1024
MAX_PAGES = 1024
_FULL_PAGE = (1 << PAGE_BITS) - 1


class ReplayWindow:
    """For counters that arrive nearly in order. Whatever is too old to judge counts as seen."""

    __slots__ = ("highest", "missing")

    def __init__(self) -> None:
        self.highest = -1
        self.missing = 0  # bit n: the counter `highest - n` has not come

    def has_come(self, counter: int) -> bool:
        behind = self.highest - counter
        return 0 <= behind < WINDOW and not self.missing >> behind & 1

    def add(self, counter: int) -> bool:
        """Note a counter. Returns whether it is new."""
        ahead = counter - self.highest
        if ahead > 0:
            if ahead > 1 or self.missing:
                ahead = min(ahead, WINDOW)
                self.missing = (self.missing << ahead | (1 << ahead) - 2) & (1 << WINDOW) - 1
            self.highest = counter
            return True
        if -ahead >= WINDOW or not self.missing >> -ahead & 1:
            return False
        self.missing ^= 1 << -ahead
        return True


class SeenSet:
    """For numbers that arrive in any order, as when two mobiles share a load.

    A bitmap in pages, of which those at the front are dropped as they fill. It is exact unless a
    number is more than MAX_PAGES * PAGE_BITS (a million) others late; that one counts as seen.
    """

    __slots__ = ("_floor", "_pages")

    def __init__(self) -> None:
        self._floor = 0  # all below it are seen; numbers that come in order need no page
        self._pages: dict[int, int] = {}

    def __contains__(self, number: int) -> bool:
        page, bit = divmod(number, PAGE_BITS)
        return number < self._floor or bool(self._pages.get(page, 0) >> bit & 1)

    def add(self, number: int) -> bool:
        """Note a number. Returns whether it is new."""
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

    def add_run(self, first: int, count: int) -> bool:
        """Note so many consecutive numbers, if all of them are new. Returns whether they are."""
        if first == self._floor and not self._pages:
            self._floor += count
            return True
        numbers = range(first, first + count)
        return not any(map(self.__contains__, numbers)) and all(map(self.add, numbers))
