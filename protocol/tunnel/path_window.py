"""One path's congestion window, w, in the tunnel modes `aimd`, `fixed-fec` and `reno`.

The name w is from Ryu's dissertation. A *path block* is w consecutive packets on the path.
"""

from math import ceil

from . import frames
from .frames import PathBlockAck

INITIAL_WINDOW = 2
"""The initial w, in packets. It equals the whole tunnel's initial window, so one path can carry the
first block."""


class PathWindow:
    """An AIMD window for one path, which sends its packets in path blocks of w.

    The packets go at high priority, each followed by any low-priority FEC repair packets. If w of a
    block's datagrams arrive, of either priority, the path can carry that many, and w grows by one.
    Otherwise w halves.
    """

    def __init__(self) -> None:
        self.size = INITIAL_WINDOW  # the window w, in packets
        self.in_flight = 0  # high-priority packets
        self._block = 0  # the number of the path block being sent
        self._sent = 0  # packets sent so far in the current block
        # The size of each block whose outcome is not yet known, by block number.
        self._sizes = {0: self.size}
        self._has_been_full = False
        self._halved_in = -1  # losses up to this block number have already halved w

    def assign_block(self) -> tuple[int, int]:
        """Count one high-priority packet as sent. Return the number and size of its path block."""
        if self._sent >= self._sizes.get(self._block, 0):
            self._block, self._sent = self._block + 1, 0
            self._sizes[self._block] = self.size
        self._sent += 1
        self.in_flight += 1
        self._has_been_full |= self.in_flight >= self.size
        return self._block, self._sizes[self._block]

    def packet_resolved(self) -> None:
        """Count one high-priority packet as no longer in flight: it has arrived, or is lost."""
        self.in_flight -= 1

    def note_ack(self, ack: PathBlockAck) -> None:
        """Grow w if the reported block is complete, and halve w if an earlier one is incomplete."""
        block = frames.unwrapped(ack.block, self._block)
        for earlier in [each for each in self._sizes if each < block]:
            del self._sizes[earlier]
            if earlier > self._halved_in:
                self.size, self._halved_in = ceil(self.size / 2), self._block
        if block in self._sizes and ack.received >= self._sizes[block]:
            del self._sizes[block]
            self.size += self._has_been_full  # w grows only if it limited sending
            self._has_been_full = False
