"""What the modes of sending have in common."""

from abc import ABC, abstractmethod

from ferryd.protocol.wire.frames import Topic
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT
from ferryd.scheduler.queueing.link_share import Turns

from .frames import Receipt, Verdict
from .loss_detection import Load
from .path import Path
from .send_buffer import Outflow, Stage


class Sender(ABC):
    """To its link it is the carrier. Between `prepare` and `flush`, routing fills the room."""

    overhead_bytes = 0
    """That the mode adds to each payload."""

    def __init__(self, outflow: Outflow, paths: list[Path]) -> None:
        self.turns = Turns()
        self.is_sending_bulk = outflow.is_sending_bulk
        self.unacknowledged = outflow.unacknowledged
        self._outflow = outflow
        self._paths = paths  # the link keeps this up to date

    def submit(
        self,
        topic: Topic,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        """Routing's priorities are for contending on the air, and mean nothing on a path."""
        self._outflow.submit(topic, body, packet, is_bulk=is_bulk)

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
    def resolved(self, loads: list[Load]) -> None: ...

    def feedback_received(self, now: float, path: Path, feedback: Verdict | Receipt) -> None:
        """Only a mode that sends blocks is sent any."""
        return

    def _next_stage(self) -> Stage:
        prompt, bulk = self._outflow.prompt, self._outflow.bulk
        return bulk if bulk.size and (not prompt.size or self.turns.take_for_files()) else prompt
