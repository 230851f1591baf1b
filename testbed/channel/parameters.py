"""The parameters of a link or shared channel: rate, delay, loss, fading and EDCA contention."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from ferryd.protocol.common.settings import Framing

ETHERNET_BYTES = 14
"""The Ethernet header. Rates and queue sizes include it, as the kernel's shaper does; an MTU does
not."""
DEFAULT_QUEUE_SECONDS = 0.05
"""A default queue holds this many seconds of traffic at the link's rate, on top of
`DEFAULT_QUEUE_BYTES`. More would add queueing delay; less would drop bursts on a fast link."""
DEFAULT_QUEUE_BYTES = 16_000
"""The fixed part of a default queue, so that even a slow link can queue ten full frames."""
MIN_KERNEL_BYTES_PER_SECOND = 2500
"""A link slower than this (20 kbit/s) goes through the emulator, because the kernel's shaper drops
any frame that would take longer than about four seconds to send."""
SIFS_SECONDS = 16e-6
"""The short interframe space after every frame on a shared channel, as in 802.11a."""
PORT_BITS_PER_BYTE = 10
"""The bits that a serial port sends for each byte: eight, between a start bit and a stop bit."""


@dataclass(frozen=True, slots=True)
class Fading:
    """Block fading: the loss rate holds one level for a random time, and then is drawn again."""

    losses: tuple[float, ...]  # the possible loss rates, or levels
    chances: tuple[float, ...]  # the probability of each level
    min_hold: float  # seconds; the hold time is uniform between the two bounds
    max_hold: float


@dataclass(slots=True)
class LinkProfile:
    """The rate, queue and impairments that apply to the frames that one node sends."""

    bytes_per_second: float = inf
    delay: float = 0.0
    jitter: float = 0.0  # the maximum extra delay, drawn uniformly; it can reorder frames
    loss: float = 0.0
    fading: Fading | None = None  # if set, the fading's loss rate is used in place of `loss`
    duplication: float = 0.0
    queue_bytes: int | None = None  # None for the default size

    @property
    def queue_limit(self) -> float:
        return self.queue_limit_at(self.bytes_per_second)

    def queue_limit_at(self, bytes_per_second: float) -> float:
        return self.queue_bytes or DEFAULT_QUEUE_BYTES + DEFAULT_QUEUE_SECONDS * bytes_per_second

    @property
    def mean_loss(self) -> float:
        if not self.fading:
            return self.loss
        return sum(a * b for a, b in zip(self.fading.losses, self.fading.chances, strict=True))

    @property
    def fits_kernel_shaper(self) -> bool:
        """Whether the kernel's shaper is enough, with no need for netem or the emulator."""
        is_impaired = self.delay or self.jitter or self.loss or self.fading or self.duplication
        return not is_impaired and self.bytes_per_second >= MIN_KERNEL_BYTES_PER_SECOND


@dataclass(frozen=True, slots=True)
class SerialLine:
    """The ports and modems of a serial link or channel. Its profiles give the rate of the air."""

    baud: int
    framing: Framing = Framing.STREAM
    frame_bytes: int | None = None  # the largest frame; None for the framing's default
    preamble: float = 0.0  # seconds of airtime before each packet, or each burst of a stream
    duty_cycle: float = 1.0  # what the nodes are told; the modems measure it, and enforce nothing
    garbled: float = 0.0  # the share of bytes that arrive changed
    lost: float = 0.0  # the share of bytes that do not arrive

    @property
    def port_bytes_per_second(self) -> float:
        return self.baud / PORT_BITS_PER_BYTE


class EdcaParameters(NamedTuple):
    """The contention parameters of one EDCA access class, in slots. A sender waits `aifs`, and then
    a random backoff of up to its contention window."""

    aifs: int
    cw_min: int
    cw_max: int


CLASSES = ("voice", "video", "best_effort", "background")
"""The names of the four EDCA access classes, highest priority first."""
CLASS_BY_PRECEDENCE = (2, 3, 3, 2, 1, 1, 0, 0)
"""The index into `CLASSES` for each value of the TOS byte's top three bits, as 802.11 maps user
priorities."""


@dataclass(frozen=True, slots=True)
class Contention:
    """A shared channel's EDCA settings. The defaults come from the testbed in Ryu's dissertation,
    on which ferryd is based."""

    slot: float = 9e-6  # seconds, as in 802.11a
    classes: tuple[EdcaParameters, ...] = (
        EdcaParameters(1, 1, 7),
        EdcaParameters(3, 7, 63),
        EdcaParameters(5, 31, 255),
        EdcaParameters(7, 255, 1023),
    )

    def mean_wait(self, priority: int) -> float:
        """Return the mean wait, in seconds, before each frame of a sender that has no
        competition."""
        access = self.classes[priority]
        return SIFS_SECONDS + self.slot * (access.aifs + access.cw_min / 2)


@dataclass(frozen=True, slots=True)
class LinkCondition:
    """The state of a link or channel until its next change. Ends are identified by their index."""

    profiles: tuple[LinkProfile, ...]  # each end's outgoing rate and impairments
    has_carrier: bool = True  # whether the nodes' interfaces report a carrier
    is_open: bool = True  # whether frames pass
    # The (sender, receiver) pairs that cannot hear each other.
    out_of_range: frozenset[tuple[int, int]] = frozenset()
    # The serial number of the current contact (period in which the link is up). A new number resets
    # the count against `packets`.
    contact: int = 0
    packets: float = inf  # the most data frames that each end may send in one contact
