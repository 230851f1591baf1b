"""What a serial link's settings imply: how long frames take, how large they are, what is legal."""

from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.settings import MIN_FRAME_BYTES, Framing, SerialSettings
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.serial import Frame, overhead_bytes

from .duty_cycle import HOUR, AirtimeLedger

PORT_BITS_PER_BYTE = 10
"""A byte on a serial port takes a start bit, eight data bits and a stop bit."""
CABLE_FRAME_BYTES = 1000
"""The default limit on frames where bytes go out as fast as they are written. Headers then take 3%.
Elsewhere a modem must hold a frame whole, and the default is MIN_FRAME_BYTES."""
MODEM_PACKET_BYTES = 256
"""A transparent radio is taken to pass bytes on in packets of at most this size."""
SENSED_BYTES = 32
"""A transparent radio is taken to have passed on a first byte once this many have been sent."""
SENSING_SECONDS = 0.02
"""The further delay until the daemon has read that byte. A USB adapter holds it for up to 16 ms."""
DELIMITER_BYTES = 2  # one before a frame, and one after
LEGAL_BITS_PER_BYTE = 10
"""The bits that each byte counts for against a duty cycle. That covers a radio that sends start and
stop bits, and the worst case of a TNC's bit stuffing."""
LEGAL_PREAMBLE_BYTES = 24
"""The bytes that each frame counts for against a duty cycle beyond its own, for the modem's
preamble, header and CRC. LoRa's default of about 20 symbols is up to 24 bytes."""
MIN_FRAMES_AN_HOUR = 8
"""Frames of data are made small enough for this many to fit a duty cycle's allowance."""
MIN_DATAGRAM_BYTES = 90
"""They are not made smaller than this, of which headers take a third."""


class Line:
    def __init__(self, settings: SerialSettings, given_rate: float, ledger: AirtimeLedger) -> None:
        """`given_rate` is the air's bytes a second, or 0 if the operator has not given it."""
        self.settings = settings
        self.ledger = ledger
        self._heard = AirtimeLedger()  # of the other nodes together
        self.is_rate_given = bool(given_rate)
        self.sent_bytes = 0
        self.stretch = 1.0  # how many times slower than the port the air has proved
        self._port_rate = port_rate = settings.baud / PORT_BITS_PER_BYTE
        self.rate = min(port_rate, given_rate or inf)  # bytes a second
        is_cable = settings.framing is Framing.STREAM and self.rate == port_rate
        frame_bytes = settings.frame_bytes or (CABLE_FRAME_BYTES if is_cable else MIN_FRAME_BYTES)
        self.datagram_bytes = frame_bytes - overhead_bytes(settings.framing)
        self.framing_bytes = overhead_bytes(settings.framing) + DELIMITER_BYTES
        self.allowance = settings.duty_cycle * HOUR if settings.duty_cycle < 1 else inf  # seconds
        self._legal_rate = min(port_rate, (given_rate or inf) * 8 / LEGAL_BITS_PER_BYTE)
        # The largest datagram of data that leaves room in the allowance for others.
        legal_bytes = self.allowance / MIN_FRAMES_AN_HOUR * self._legal_rate
        self.max_data_datagram_bytes = int(
            min(self.datagram_bytes, max(legal_bytes, MIN_DATAGRAM_BYTES))
        )

    def seconds(self, size: int) -> float:
        """How long a frame of this many bytes takes to send, if the rate is right."""
        return size / self.rate + self.settings.preamble_seconds

    def delay(self, size: int) -> float:
        """How long such a frame takes beyond `seconds` until the other node has read it. A KISS
        modem takes a frame whole before it sends it, and the other hands it over afterwards."""
        return 2 * size / self._port_rate if self.settings.framing is Framing.KISS else 0.0

    @property
    def unheard_seconds(self) -> float:
        """The longest that another node can be sending before we read any of it."""
        size = self.datagram_bytes + self.framing_bytes
        if self.settings.framing is Framing.STREAM:
            size = min(size, MODEM_PACKET_BYTES)
        return self.seconds(size) + self.delay(size)

    @property
    def slot_seconds(self) -> float:
        """How long after one node has begun to send the others can tell. Two that begin within
        that time collide."""
        if self.settings.framing is Framing.KISS:
            return self.unheard_seconds
        return self.seconds(SENSED_BYTES) + SENSING_SECONDS

    @property
    def lasting_rate(self) -> float:
        """The bytes a second that can be sent in the long run."""
        size = self.datagram_bytes
        return min(size / self.seconds(size), size / self.airtime(size) * self.allowance / HOUR)

    def airtime(self, size: int) -> float:
        """The seconds that such a frame counts for against the duty cycle."""
        seconds = (size + LEGAL_PREAMBLE_BYTES) / self._legal_rate + self.settings.preamble_seconds
        return seconds * self.stretch

    def allowed_at(self, now: float, size: int, share: float) -> float:
        """When such a frame fits within a share of the hour's allowance."""
        if self.allowance == inf:
            return now
        return self.ledger.falls_to_at(now, share * self.allowance - self.airtime(size))

    def note_heard(self, now: float, size: int) -> None:
        """Count a frame of another node, so as to know when it may be out of airtime."""
        if self.allowance < inf:
            self._heard.spend(now, self.airtime(size))
            self._heard.spent(now)  # drops the rows that have expired

    def others_may_send_at(self, now: float) -> float:
        """When a neighbour with our duty cycle is sure to have airtime, if we heard half of it."""
        return self._heard.falls_to_at(now, self.allowance / 2)

    def write(self, now: float, frame: Frame, output: OutputBuffer) -> float:
        """Write a frame, and return the seconds that it should take. Every frame passes here, so
        one that would break the duty cycle is dropped here, whatever was planned."""
        data = frame.encode(self.settings.framing)
        if self.allowed_at(now, len(data), 1.0) > now:
            output.drop(Drop.DUTY_CYCLE)
            return 0.0
        self.sent_bytes += len(data)
        self.ledger.spend(now + self.seconds(len(data)), self.airtime(len(data)))
        output.write(self.settings.device, data, self.airtime(len(data)))
        return self.seconds(len(data))
