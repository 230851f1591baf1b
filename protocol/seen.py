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

    __slots__ = ("_first_page", "_pages")

    def __init__(self) -> None:
        self._first_page = 0
        self._pages: dict[int, int] = {}

    def __contains__(self, number: int) -> bool:
        page, bit = divmod(number, PAGE_BITS)
        return page < self._first_page or bool(self._pages.get(page, 0) >> bit & 1)

    def add(self, number: int) -> bool:
        """Note a number. Returns whether it is new."""
        page, bit = divmod(number, PAGE_BITS)
        bits = self._pages.get(page, 0)
        if page < self._first_page or bits >> bit & 1:
            return False
        self._pages[page] = bits | 1 << bit
        if len(self._pages) > MAX_PAGES:
            self._first_page = min(self._pages)
            self._pages[self._first_page] = _FULL_PAGE
        while self._pages.get(self._first_page) == _FULL_PAGE:
            del self._pages[self._first_page]
            self._first_page += 1
        return True
