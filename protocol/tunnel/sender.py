"""What the modes of sending have in common."""

from abc import ABC, abstractmethod

from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT
from ferryd.scheduler.queueing.link_share import LinkShare

from .frames import BlockAck, PathBlockAck
from .loss_detection import Transmission
from .path import Path
from .send_buffer import SendBuffer, SendQueue


class TunnelSender(ABC):
    """To its link it is the carrier. Between `prepare` and `flush`, routing fills the room."""

    overhead_bytes = 0
    """That the mode adds to each payload."""

    def __init__(self, send_buffer: SendBuffer, paths: list[Path]) -> None:
        self.link_share = LinkShare()
        self.is_sending_bulk = send_buffer.is_sending_bulk
        self.unacknowledged = send_buffer.unacknowledged
        self._send_buffer = send_buffer
        self._paths = paths  # the link keeps this up to date

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        """Routing's priorities are for contending on the air, and mean nothing on a path."""
        self._send_buffer.submit(topic, body, packet, is_bulk=is_bulk)

    @abstractmethod
    def prepare(self, now: float) -> None: ...

    @abstractmethod
    def has_room(self) -> bool: ...

    @abstractmethod
    def has_bulk_room(self) -> bool: ...

    @abstractmethod
    def flush(self, now: float) -> float:
        """Send whatever is due. Returns when to be called again."""

    @abstractmethod
    def resolved(self, transmissions: list[Transmission]) -> None: ...

    def feedback_received(self, now: float, path: Path, feedback: BlockAck | PathBlockAck) -> None:
        """Only a mode that sends blocks is sent any."""
        return

    def _next_stage(self) -> SendQueue:
        interactive, bulk = self._send_buffer.interactive, self._send_buffer.bulk
        return (
            bulk
            if bulk.size and (not interactive.size or self.link_share.take_for_files())
            else interactive
        )
