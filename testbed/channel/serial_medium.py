"""A serial line: a cable, or a channel of transparent radios or of KISS modems.

No modem listens before it sends. A *transparent* radio streams bytes as they come. A *KISS* modem
sends each frame as one packet, which the other modems hand over only when it is complete.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import inf, log, log1p
from typing import Any

from ferryd.protocol.common.settings import MIN_FRAME_BYTES, Framing

from . import kiss_port
from .airtime import HOUR_SECONDS, AirtimeLog
from .event_queue import EventQueue
from .medium import Endpoint, FrameDrop, Medium, Receiver
from .parameters import LinkProfile, SerialLine

READ_SECONDS = 0.016
"""A stream reaches the host in pieces of this many seconds, or else byte by byte. It is the default
latency timer of FTDI's USB adapters."""
_SAME_BURST_SECONDS = 1e-6
"""Bytes that follow the last within this many seconds need no new preamble. It allows for
rounding."""


class _Reception(Enum):
    CLEAR = auto()
    GARBLED = auto()  # another transmission overlapped it, or ended within the turnaround before
    UNHEARD = auto()  # the receiver was itself transmitting


@dataclass(slots=True)
class _Modem:
    airtime: AirtimeLog
    decoder: kiss_port.KissDecoder
    port_in_until: float = -inf  # when all that the host has written will have reached the modem
    port_out_until: float = -inf  # when all received packets will have reached the host


class SerialMedium(Medium):
    """Takes the bytes that each host writes, and gives each host the bytes that it would read.

    `bytes` counts what the hosts write, with all framing. `frames` counts the packets of KISS
    modems, or the bursts of a stream.
    """

    def __init__(
        self, event_queue: EventQueue, seed: str, line: SerialLine, turnaround: float | None
    ) -> None:
        """`turnaround` is None for a full-duplex line."""
        super().__init__(event_queue, seed)
        self.garbled_bytes = self.lost_bytes = 0  # by noise, summed over the receivers
        self._line = line
        self._turnaround = turnaround
        self._max_packet_bytes = line.frame_bytes or MIN_FRAME_BYTES
        self._modems: list[_Modem] = []  # indexed by `Endpoint.index`

    def join(self, profile: LinkProfile, receive: Receiver) -> Endpoint:
        # A transmission is judged when it arrives, so the log must reach back over the longest
        # delay, which is an hour, and over whatever has been queued since.
        airtime = AirtimeLog(memory_seconds=2 * HOUR_SECONDS)
        self._modems.append(_Modem(airtime, kiss_port.KissDecoder(self._max_packet_bytes)))
        return super().join(profile, receive)

    def write(self, sender: Endpoint, data: bytes) -> None:
        """Take bytes that a host has written to its port. They need not be whole frames."""
        self.bytes += len(data)
        sender.sent_bytes += len(data)
        if self._line.framing is Framing.STREAM:
            self._stream(sender, data)
            return
        modem, port_rate = self._modems[sender.index], self._line.port_bytes_per_second
        start = max(self._event_queue.now, modem.port_in_until)
        modem.port_in_until = start + len(data) / port_rate
        for offset, packet in modem.decoder.feed(data):
            self._send_packet(sender, packet, ready_at=start + offset / port_rate)

    def counters(self, names: Sequence[str] = ()) -> dict[str, Any]:
        hours = (modem.airtime.busiest_hour for modem in self._modems)
        return super().counters(names) | {
            "garbled_bytes": self.garbled_bytes,
            "lost_bytes": self.lost_bytes,
            "busiest_hour_airtime": dict(zip(names, hours, strict=False)),
        }

    def busiest_hour(self, sender: Endpoint) -> float:
        """The most seconds for which one modem has transmitted in any hour."""
        return self._modems[sender.index].airtime.busiest_hour

    # Sending

    def _stream(self, sender: Endpoint, data: bytes) -> None:
        now, rate = self._event_queue.now, self._air_rate(sender)
        if len(data) > (room := self._room(sender)):
            self.drops[FrameDrop.QUEUE_FULL] += 1
            if not (data := data[:room]):
                return
        is_new_burst = now > sender.busy_until + _SAME_BURST_SECONDS
        self.frames += is_new_burst
        start = max(now, sender.busy_until)
        first_byte_at = start + self._line.preamble * is_new_burst
        self._occupy(sender, start, first_byte_at + len(data) / rate)
        step = max(int(rate * READ_SECONDS), 1)
        for offset in range(0, len(data), step):
            piece = data[offset : offset + step]
            end = first_byte_at + (offset + len(piece)) / rate
            self._radiate(sender, start, end, piece)
            start = end

    def _send_packet(self, sender: Endpoint, packet: bytes, ready_at: float) -> None:
        if len(packet) > self._max_packet_bytes:
            self.drops[FrameDrop.TOO_LONG] += 1
        elif len(packet) > self._room(sender):
            self.drops[FrameDrop.QUEUE_FULL] += 1
        else:
            self.frames += 1
            start = max(ready_at, sender.busy_until)
            end = start + self._line.preamble + len(packet) / self._air_rate(sender)
            self._occupy(sender, start, end)
            self._radiate(sender, start, end, packet)

    def _air_rate(self, sender: Endpoint) -> float:
        return min(sender.profile.bytes_per_second, self._line.port_bytes_per_second)

    def _room(self, sender: Endpoint) -> int:
        """The bytes that still fit in a modem's buffer."""
        rate = self._air_rate(sender)
        queued = max(sender.busy_until - self._event_queue.now, 0.0) * rate
        return max(int(sender.profile.queue_limit_at(rate) - queued), 0)

    def _occupy(self, sender: Endpoint, start: float, end: float) -> None:
        sender.busy_until = end
        self.airtime += end - start
        self._modems[sender.index].airtime.add(start, end)

    def _radiate(self, sender: Endpoint, start: float, end: float, data: bytes) -> None:
        if self.is_open:
            arrival = end + sender.profile.delay
            self._event_queue.at(arrival, self._hear, self._down_count, sender, start, end, data)
        else:
            self.drops[FrameDrop.OUT_OF_RANGE] += 1

    # Receiving

    def _hear(
        self, down_count: int, sender: Endpoint, start: float, end: float, data: bytes
    ) -> None:
        """Give each modem in range what was on the air from `start` to `end`."""
        if down_count != self._down_count:
            self.drops[FrameDrop.OUT_OF_RANGE] += 1
            return
        rivals, profile = self._rivals(sender, start, end), sender.profile
        for receiver in sender.listeners:
            reception = self._reception(receiver, rivals, start + profile.delay)
            fading = profile.fading and self._fade(sender, receiver, profile.fading)
            loss = fading.loss(end) if fading else profile.loss
            if reception is not _Reception.CLEAR:
                self.drops[FrameDrop.COLLISION] += 1
                if reception is _Reception.GARBLED and self._line.framing is Framing.STREAM:
                    receiver.receive(sender, self._rng.randbytes(len(data)))
            elif loss and self._rng.random() < loss:
                self.drops[FrameDrop.NOISE] += 1
            elif self._line.framing is Framing.KISS:
                self._hand_over(sender, receiver, kiss_port.encode(data))
            elif noisy := self._with_noise(data):
                receiver.receive(sender, noisy)

    def _rivals(self, sender: Endpoint, start: float, end: float) -> list[Endpoint]:
        """The other modems that transmit during this time, or in the turnaround before it."""
        if self._turnaround is None:
            return []
        return [
            other
            for other, modem in zip(self.endpoints, self._modems, strict=True)
            if other is not sender and modem.airtime.overlaps(start - self._turnaround, end)
        ]

    def _reception(self, receiver: Endpoint, rivals: list[Endpoint], since: float) -> _Reception:
        """How a modem has heard what reached it between `since` and now."""
        if self._turnaround is None:
            return _Reception.CLEAR
        own, now = self._modems[receiver.index].airtime, self._event_queue.now
        if own.overlaps(since, now):
            return _Reception.UNHEARD
        is_jammed = any(receiver in rival.listeners for rival in rivals)
        is_turning = own.overlaps(since - self._turnaround, now)
        return _Reception.GARBLED if is_jammed or is_turning else _Reception.CLEAR

    def _hand_over(self, sender: Endpoint, receiver: Endpoint, frame: bytes) -> None:
        """Pass a KISS frame to the host, once it has crossed the port."""
        modem = self._modems[receiver.index]
        start = max(self._event_queue.now, modem.port_out_until)
        modem.port_out_until = start + len(frame) / self._line.port_bytes_per_second
        if noisy := self._with_noise(frame):
            arrival = (self._down_count, sender, receiver, noisy)
            self._event_queue.at(modem.port_out_until, self._arrive, *arrival)

    def _with_noise(self, data: bytes) -> bytes:
        noisy = bytearray(data)
        for index in self._struck(len(noisy), self._line.garbled):
            noisy[index] ^= self._rng.randrange(1, 256)
            self.garbled_bytes += 1
        for index in reversed(self._struck(len(noisy), self._line.lost)):
            del noisy[index]
            self.lost_bytes += 1
        return bytes(noisy)

    def _struck(self, count: int, share: float) -> list[int]:
        """Pick each of `count` positions with the probability `share`, by drawing the gaps."""
        if share <= 0 or share >= 1:
            return list(range(count)) if share else []
        struck, index = [], -1
        while (index := index + 1 + int(log(1 - self._rng.random()) / log1p(-share))) < count:
            struck.append(index)
        return struck

    def _go_down(self) -> None:
        """Lose what is in flight. A modem's queue still takes its airtime."""
        self.is_open = False
        self._down_count += 1
