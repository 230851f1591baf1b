"""The terms on which frames cross a link or a channel."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

ETHERNET_BYTES = 14
"""Rates and queues count this header too, as the kernel's shaper does. An MTU does not."""
DEFAULT_QUEUE_SECONDS = 0.05
DEFAULT_QUEUE_BYTES = 16_000
"""A queue holds both, unless it is given a size."""
SLOWEST_KERNEL_RATE = 2500
"""The kernel's shaper drops any frame that would take longer than about four seconds."""
SIFS_SECONDS = 16e-6
"""The gap after every frame on a shared channel; this and the usual slot are 802.11a's."""


@dataclass(frozen=True, slots=True)
class Fading:
    """The loss stays at a level for a while, and then a level is drawn afresh."""

    losses: tuple[float, ...]
    chances: tuple[float, ...]
    least_hold: float
    most_hold: float


@dataclass(slots=True)
class Air:
    """What becomes of the frames that one node sends."""

    bytes_per_second: float = inf
    delay: float = 0.0
    jitter: float = 0.0  # extra delay, uniform; it reorders
    loss: float = 0.0
    fading: Fading | None = None  # in place of `loss`
    duplication: float = 0.0
    queue_bytes: int | None = None

    @property
    def queue_limit(self) -> float:
        return (
            self.queue_bytes or DEFAULT_QUEUE_BYTES + DEFAULT_QUEUE_SECONDS * self.bytes_per_second
        )

    @property
    def mean_loss(self) -> float:
        if not self.fading:
            return self.loss
        return sum(a * b for a, b in zip(self.fading.losses, self.fading.chances, strict=True))

    @property
    def is_plain(self) -> bool:
        """The kernel can do all of it without netem."""
        is_impaired = self.delay or self.jitter or self.loss or self.fading or self.duplication
        return not is_impaired and self.bytes_per_second >= SLOWEST_KERNEL_RATE


class Access(NamedTuple):
    """How one class contends: it waits `aifs` slots, and up to `window` more by chance."""

    aifs: int
    least_window: int
    most_window: int


CLASSES = ("voice", "video", "best_effort", "background")
CLASS_BY_PRECEDENCE = (2, 3, 3, 2, 1, 1, 0, 0)
"""By the top three bits of the TOS byte, as 802.11 maps user priorities."""


@dataclass(frozen=True, slots=True)
class Contention:
    """The defaults are those of the dissertation's testbed."""

    slot: float = 9e-6
    classes: tuple[Access, ...] = (
        Access(1, 1, 7),
        Access(3, 7, 63),
        Access(5, 31, 255),
        Access(7, 255, 1023),
    )

    def wait(self, priority: int) -> float:
        """Before each frame of a sender that has the channel to itself."""
        access = self.classes[priority]
        return SIFS_SECONDS + self.slot * (access.aifs + access.least_window / 2)


@dataclass(frozen=True, slots=True)
class Condition:
    """How a link or channel stands, until the next change. Its ends go by their places."""

    airs: tuple[Air, ...]
    has_carrier: bool = True
    is_open: bool = True
    deaf: frozenset[tuple[int, int]] = frozenset()  # sender and receiver
    contact: int = 0  # counts its contacts; each new one has a new allowance
    packets: float = inf  # that allowance, for each end
