"""What a serial link learns from its ACKs: how long a turn takes, and the best size of frame."""

from math import sqrt

from ferryd.protocol.link.rtt import RttEstimator

MAX_STRETCH = 384.0
"""The most by which the air is believed to be slower than the settings say. That is a port of
115,200 bit/s on a modem of 300."""
STRETCH_GAIN = 0.5
"""The weight of a new sample in the estimate of that factor."""
TIME_MARGIN = 1.25
"""A turn is given this many times its expected time before its answer is overdue. Frames are
written faster than expected by the same factor, so that a rate that is too low gets corrected."""

FRAME_OVERHEAD_BYTES = 30
"""About what each frame of data costs beside the data: framing, headers and a tag."""
MIN_DATA_BYTES = 60
"""The least data in a full frame, however noisy the line. That suits one bad byte in 120."""
FIRST_ERROR_RATE = 1e-4
"""The share of bytes that is taken to be garbled before any is known: frames of about 570 bytes."""
FIRST_ERROR_BYTES = 3000
"""How many bytes of experience that assumption counts for."""
ERROR_MEMORY = 0.99
"""The factor by which each frame makes the earlier ones count for less."""


class TurnTimes:
    """The time from the start of a turn to its answer: a latency, and a time for the bytes.

    The bytes take what the settings imply (their *nominal* time), times a *stretch*. That is above
    1 if the air is slower than the port and no rate was given.
    """

    def __init__(self, nominal: float, seconds: float, *, is_rate_given: bool) -> None:
        """Start from the handshake, which took `seconds`."""
        self.latency = RttEstimator(seconds)
        self.stretch = 1.0
        # Until it is measured, timeouts assume that the handshake's time was all due to its bytes.
        self._feared_stretch = 1.0 if is_rate_given else min(seconds / nominal, MAX_STRETCH)
        self._quickest = nominal, seconds  # the turn that took least time

    def sample(self, nominal: float, seconds: float) -> None:
        least_nominal, least_seconds = self._quickest
        self._feared_stretch = min(self._feared_stretch, seconds / nominal)
        if seconds < least_seconds:
            self._quickest = nominal, seconds
        elif nominal >= 2 * least_nominal:
            stretch = (seconds - least_seconds) / (nominal - least_nominal)
            stretch = min(max(stretch, 1.0), MAX_STRETCH)
            self.stretch += (stretch - self.stretch) * (1 if self._feared_stretch else STRETCH_GAIN)
            self._feared_stretch = 0.0
        self.latency.sample(max(seconds - nominal * self.stretch, 0.0))

    @property
    def worst_stretch(self) -> float:
        return max(self.stretch, self._feared_stretch)

    def timeout(self, nominal: float) -> float:
        return TIME_MARGIN * self.worst_stretch * nominal + self.latency.timeout

    def pace(self, nominal: float) -> float:
        """How long after a frame of this nominal time the next may be sent."""
        return nominal * max(self.stretch / TIME_MARGIN, 1.0)


class FrameSizer:
    """Chooses the size of frame that wastes least. Headers waste H / L of frames with L bytes of
    data, and garbled bytes waste about p L. The sum is least where L is the root of H / p."""

    def __init__(self) -> None:
        self._bytes = float(FIRST_ERROR_BYTES)
        self._errors = FIRST_ERROR_RATE * FIRST_ERROR_BYTES

    def note_frame(self, size: int, *, is_lost: bool) -> None:
        self._bytes = ERROR_MEMORY * self._bytes + size
        self._errors = max(ERROR_MEMORY * self._errors, 1e-6) + is_lost

    @property
    def frame_bytes(self) -> int:
        data_bytes = sqrt(FRAME_OVERHEAD_BYTES * self._bytes / self._errors)
        return FRAME_OVERHEAD_BYTES + max(int(data_bytes), MIN_DATA_BYTES)
