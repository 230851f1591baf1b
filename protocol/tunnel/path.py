"""One path while it has a session: datagrams out and in, their ACKs, and what those tell of it."""

from math import inf
from typing import Protocol

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.link.arq_receiver import AckScheduler
from ferryd.protocol.link.rtt import QueueDelayEstimator, RttEstimator
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire import frames as common
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES, RejectedError
from ferryd.protocol.wire.frames import Ack, Ping
from ferryd.scheduler.congestion.controller import CongestionController
from ferryd.scheduler.congestion.rounds import AckSample, Timing
from ferryd.scheduler.queueing.access_class import BACKGROUND, BEST_EFFORT

from . import frames
from .frames import PAYLOADS, Frame, Part
from .liveness import PathLiveness
from .loss_detection import SentDatagram, SentDatagrams, Transmission
from .path_mtu import PathMtuDiscovery
from .send_buffer import Segment
from .stats import PathStats

DEFAULT_MTU = 1500
"""No path is searched for more."""
LARGE_BYTES = 700
"""Datagrams above and below this are timed apart, lest a slow wire pass for a queue."""
MAX_UNJOINED = 64
"""Payloads that wait for their other parts. The oldest makes way, and is sent again."""
MAX_PROBES_OUT = 64
_ACKNOWLEDGED = (*PAYLOADS, Part, Ping)


class PathListener(Protocol):
    """The link, as its paths see it."""

    def feedback(self, now: float, path: "Path", space: int) -> bytes:
        """Frames to go with an ACK."""

    def echo(self, path: "Path", ack: bytes) -> None:
        """This ACK shows a loss."""

    def resolved(self, transmissions: list[Transmission]) -> None:
        """Each has arrived, or is lost. One that was taken for lost may still arrive."""


class Path:
    def __init__(
        self,
        now: float,
        established: Established,
        interface: str,
        address: Address,
        stats: PathStats,
        output: OutputBuffer,
        listener: PathListener,
        *,
        is_metered: bool,
    ) -> None:
        """We send by `interface`, if it is named, and from where the address says, if it does."""
        self.session = established.session
        self.address = address
        self.is_metered = is_metered
        self.stats = stats
        self.rtt = RttEstimator(now - established.asked_at)
        self.liveness = PathLiveness(now, self.rtt, is_metered=is_metered)
        self.mtu_discovery = PathMtuDiscovery(
            min(DEFAULT_MTU - address.header_bytes, established.hello.datagram_bytes)
        )
        self.congestion = CongestionController(now, self.rtt.smoothed)
        self.sent_datagrams = SentDatagrams()
        self.acks = AckScheduler()
        self._interface = interface
        self._output = output
        self._listener = listener
        self._queue_delays = (QueueDelayEstimator(), QueueDelayEstimator())
        self._has_new_gap = False
        self._unjoined: dict[int, dict[int, bytes]] = {}  # by the first part's counter, and place

    # Sending

    def send(self, now: float, payload: bytes, transmission: Transmission | None) -> None:
        """With no load it goes at low priority, and nobody asks what becomes of it."""
        space = self.mtu_discovery.size - OVERHEAD_BYTES
        if len(payload) > space:
            parts = frames.encode_parts(payload, space)
        elif transmission and self.acks.ack_at < inf and len(payload) + MIN_DATAGRAM_BYTES <= space:
            parts = [self._ack(now) + payload]
        else:
            parts = [payload]
        for part in parts:
            if transmission:
                transmission.parts += 1
                self._transmit_in_ledger(
                    now, part, SentDatagram(now, len(part) + OVERHEAD_BYTES, transmission)
                )
            else:
                self._transmit(part, BACKGROUND)
        if not transmission or transmission.is_repair:
            self.stats.repair_bytes += len(payload) + len(parts) * OVERHEAD_BYTES

    def send_segment(self, now: float, segment: Segment) -> None:
        payload = frames.encode_source(segment.number, segment.data)
        self.send(now, payload, Transmission(segment.number, segment=segment, path=self))

    def send_burst(self, now: float, segments: list[Segment]) -> None:
        """As `send_segment` would each, but for less work, and with no ACK for company."""
        sent_datagrams, session, encode = self.sent_datagrams, self.session, frames.encode_source
        longest = self.mtu_discovery.size - OVERHEAD_BYTES - frames.SOURCE_BYTES
        if max([len(segment.data) for segment in segments]) > longest:
            for segment in segments:
                self.send_segment(now, segment)
            return
        in_flight, first = sent_datagrams.in_flight, session.sent
        sealed = session.seal_batch([encode(segment.number, segment.data) for segment in segments])
        for counter, (segment, datagram) in enumerate(zip(segments, sealed, strict=True), first):
            transmission = Transmission(
                segment.number, 1, segment, False, self, None, 1
            )  # names would cost time
            sent_datagrams.add(counter, SentDatagram(now, len(datagram), transmission))
        self._output.send_batch(self._interface, self.address, sealed)
        self.liveness.sent(now)
        self.congestion.sent(now, size := sent_datagrams.in_flight - in_flight)
        self.stats.sent_bytes += size

    def send_unacked(self, data: bytes) -> None:
        """Frames that need no ACK."""
        self._transmit(data, BEST_EFFORT)

    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""
        if now >= self.acks.ack_at:
            self.send_unacked(self._ack(now))
        liveness = self.liveness
        mtu_probe_at = inf if liveness.is_suspect else self.mtu_discovery.due_at
        if now >= mtu_probe_at:
            self._try_sizes(now)
            mtu_probe_at = inf
        if now >= liveness.probe_at:
            self._probe(now)
        return min(self.acks.ack_at, liveness.probe_at, mtu_probe_at)

    def write_off(self) -> None:
        """Have everything that is on its way sent by other means."""
        for sent in self.sent_datagrams.out.values():
            sent.is_written_off = True
            self._lose(sent.transmission)

    def _probe(self, now: float) -> None:
        self.liveness.probed(now)
        self._ping(now)
        if self.liveness.is_suspect:
            self.write_off()
        if self.liveness.is_down:
            self.sent_datagrams.remove(list(self.sent_datagrams.out)[:-MAX_PROBES_OUT])
            self.mtu_discovery.restart()

    def _try_sizes(self, now: float) -> None:
        for size in self.mtu_discovery.trials():
            data = common.PING + frames.encode_padding(size - OVERHEAD_BYTES - len(common.PING))
            self._transmit_in_ledger(now, data, SentDatagram(now, size, is_trial=True))
        self._ping(now)  # its ACK shows at once which of them were lost

    def _ping(self, now: float) -> None:
        self._transmit_in_ledger(
            now, common.PING, SentDatagram(now, len(common.PING) + OVERHEAD_BYTES)
        )

    def _ack(self, now: float) -> bytes:
        received = self.acks.ack(now, self.session.received)
        ack = common.encode_ack(received) if received else b""
        if self._has_new_gap:
            self._has_new_gap = False
            self._listener.echo(self, ack)
        return (
            self._listener.feedback(now, self, MIN_DATAGRAM_BYTES - OVERHEAD_BYTES - len(ack)) + ack
        )

    def _transmit_in_ledger(self, now: float, data: bytes, sent: SentDatagram) -> None:
        self.sent_datagrams.add(self.session.sent, sent)
        self.liveness.sent(now)
        self.congestion.sent(now, sent.size)
        self._transmit(data, BEST_EFFORT)

    def _transmit(self, data: bytes, priority: int) -> None:
        self.stats.sent_bytes += len(data) + OVERHEAD_BYTES
        self._output.send(self._interface, self.address, self.session.seal(data), priority)

    # Receiving

    def receive(self, now: float, sender: Address, batch: list[bytes]) -> list[list[Frame]]:
        """Returns the frames of each datagram that is authentic and new, with parts joined."""
        session, received, size = self.session, self.session.received, 0
        datagrams = []
        for datagram in batch:
            try:
                counter, data = session.open(datagram)
                decoded = frames.decode(data)
                if (is_newest := counter == received.highest) and sender != self.address:
                    self._move(sender)
                size += len(datagram)
                if decoded and isinstance(last := decoded[-1], _ACKNOWLEDGED):
                    if is_newest and received.missing & 0b10:
                        self._has_new_gap = True
                    self.acks.owe_ack(
                        now, counter, 1, urgent=self._has_new_gap or type(last) is Ping
                    )
                    if isinstance(last, Part):
                        decoded[-1:] = self._join(counter, last)
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
            else:
                datagrams.append(decoded)
        if size:
            self.stats.received(now, size)
        return datagrams

    def note_echo(self, ack: Ack) -> None:
        """It came by another path, and so it leaves this one's figures and window alone."""
        for sent in self.sent_datagrams.missed(ack):
            self._lose(sent.transmission)

    def acknowledge(self, now: float, ack: Ack) -> None:
        sent_datagrams = self.sent_datagrams
        timed = sent_datagrams.out.get(ack.timed)
        arrived, lost = sent_datagrams.judge(now, ack, self.rtt.smoothed)
        if not arrived and not lost:
            return
        sample = AckSample()
        if arrived:
            self._note_arrivals(now, arrived, sample)
        for sent in lost:
            self._note_loss(now, sent, sample)
        if timed and ack.timed not in sent_datagrams.out:
            self.rtt.sample(max(now - timed.at - ack.delay_micros / 1e6, 0.0))
            queue_delay = self._queue_delays[timed.size > LARGE_BYTES]
            queue = queue_delay.sample(timed.at, ack.arrival_micros)
            sample.timing = Timing(timed.at, queue, timed.ahead)
        self.congestion.resolved(now, sample)
        self.stats.resolved(now, sample, self.rtt.smoothed)
        oldest = next(iter(sent_datagrams.out.values()), None)
        self.liveness.answered(now, oldest.at if oldest else None)

    def _note_arrivals(self, now: float, arrived: list[SentDatagram], sample: AckSample) -> None:
        whole = []
        for sent in arrived:
            if transmission := sent.transmission:
                transmission.parts -= 1
                if not transmission.parts:
                    whole.append(transmission)
            elif sent.is_trial:
                self.mtu_discovery.tried(now, sent.size, has_arrived=True)
        sizes = [sent.size for sent in arrived]
        sample.arrived, sample.arrived_bytes = len(sizes), sum(sizes)
        self.mtu_discovery.arrived(max(sizes))
        if whole:
            self._listener.resolved(whole)

    def _note_loss(self, now: float, sent: SentDatagram, sample: AckSample) -> None:
        if sent.is_trial:
            self.mtu_discovery.tried(now, sent.size, has_arrived=False)
        elif not sent.is_written_off:
            self.mtu_discovery.lost(now, sent.size)
            sample.lost += 1
            sample.lost_bytes += sent.size
        self._lose(sent.transmission)

    def _lose(self, transmission: Transmission | None) -> None:
        if transmission and not transmission.is_lost:
            transmission.is_lost = True
            self._listener.resolved([transmission])

    def _move(self, sender: Address) -> None:
        """A caller leaves its own address to the kernel, so that it follows any change."""
        if sender.host != self.address.host:
            self._queue_delays = (QueueDelayEstimator(), QueueDelayEstimator())
        self.address = sender if self.address.via else Address(sender.host, sender.port)

    def _join(self, counter: int, part: Part) -> list[Frame]:
        parts = self._unjoined.setdefault(counter - part.place, {})
        parts[part.place] = part.data
        if len(parts) >= part.parts:
            del self._unjoined[counter - part.place]
            return frames.decode(b"".join(parts[place] for place in sorted(parts)))
        if len(self._unjoined) > MAX_UNJOINED:
            del self._unjoined[next(iter(self._unjoined))]
            self._output.drop(Drop.INCOMPLETE)
        return []


def usable_paths(paths: list[Path]) -> list[Path]:
    return [path for path in paths if not path.liveness.is_suspect]
