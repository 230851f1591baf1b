"""Weighted round robin between packets and files on one link, a datagram at a time."""

from .bidding import DEFAULT_WEIGHT

MIN_SHARE = 1 / 32
"""Share of a contended link that packets and files each get, whatever their weights. It is enough
to prevent starvation, and costs the other side only about 3%."""


class LinkShare:
    __slots__ = ("_file_deficit", "_file_share", "_weights", "is_contended")

    def __init__(self) -> None:
        self.is_contended = False  # IP packets are backlogged for this link
        self._weights = {False: DEFAULT_WEIGHT, True: DEFAULT_WEIGHT}  # True: files; False: packets
        self._file_share = 0.5  # the files' share of the datagrams
        self._file_deficit = 0.0  # datagrams owed to files, as in deficit round robin

    def set_weight(self, weight: float, *, for_files: bool) -> None:
        """Set the total fairness weight of the waiting files or packets. 0 means that none wait."""
        self._weights[for_files] = weight or DEFAULT_WEIGHT
        if not for_files:
            self.is_contended = weight > 0
        share = self._weights[True] / sum(self._weights.values())
        self._file_share = min(max(share, MIN_SHARE), 1 - MIN_SHARE)

    def take_for_files(self) -> bool:
        """Allot one datagram while packets and files both wait. Returns True if files get it."""
        self._file_deficit += self._file_share
        if self._file_deficit < 1:
            return False
        self._file_deficit -= 1
        return True
