"""One path's own window in `aimd`: the dissertation's w."""

from math import ceil

from . import frames
from .frames import PathBlockAck

FIRST_WINDOW = 2


class PathWindow:
    """The path sends its packets in blocks of w at high priority, each with its coded packets.
    If w of either kind arrive, the path could carry that many, and w grows by one. If not, it
    halves."""

    def __init__(self) -> None:
        self.size = FIRST_WINDOW
        self.in_transit = 0  # at high priority
        self._block = 0
        self._sent = 0  # of the block
        self._sizes = {0: self.size}  # of the blocks that are not yet judged
        self._has_been_full = False
        self._halved_in = -1  # the last block that was begun before w last halved

    def tag(self) -> tuple[int, int]:
        """The block of the next packet at high priority, and its size."""
        if self._sent >= self._sizes.get(self._block, 0):
            self._block, self._sent = self._block + 1, 0
            self._sizes[self._block] = self.size
        self._sent += 1
        self.in_transit += 1
        self._has_been_full |= self.in_transit >= self.size
        return self._block, self._sizes[self._block]

    def note(self, receipt: PathBlockAck) -> None:
        """A block has failed if it is still short when the next one begins to arrive."""
        block = frames.unwrapped(receipt.block, self._block)
        for earlier in [each for each in self._sizes if each < block]:
            del self._sizes[earlier]
            if earlier > self._halved_in:
                self.size, self._halved_in = ceil(self.size / 2), self._block
        if block in self._sizes and receipt.received >= self._sizes[block]:
            del self._sizes[block]
            self.size += self._has_been_full  # a window that is not used proves nothing
            self._has_been_full = False
