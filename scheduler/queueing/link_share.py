"""How packets and files share one link: they take turns by the datagram."""

from .bidding import DEFAULT_WEIGHT

MIN_SHARE = 1 / 32
"""Whatever their weights, each gets this share of a link that both want."""


class LinkShare:
    __slots__ = ("_owed", "_share", "_weights", "is_contended")

    def __init__(self) -> None:
        self.is_contended = False  # packets stand waiting for the link
        self._weights = {False: DEFAULT_WEIGHT, True: DEFAULT_WEIGHT}  # of packets, and of files
        self._share = 0.5  # of files
        self._owed = 0.0  # to files

    def weigh(self, weight: float, *, for_files: bool) -> None:
        self._weights[for_files] = weight or DEFAULT_WEIGHT
        if not for_files:
            self.is_contended = weight > 0
        share = self._weights[True] / sum(self._weights.values())
        self._share = min(max(share, MIN_SHARE), 1 - MIN_SHARE)

    def take_for_files(self) -> bool:
        """While both wait: whose is the next datagram?"""
        self._owed += self._share
        if self._owed < 1:
            return False
        self._owed -= 1
        return True
