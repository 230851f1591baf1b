"""The stateful dissector: finds ferryd's datagrams, decrypts them, and reassembles messages."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

from scapy.packet import Packet, Raw

from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.security.session import session_index
from ferryd.protocol.tunnel.frames import unwrapped
from ferryd.protocol.wire.codec import DEFAULT_PORT, MAGIC, DatagramKind

from ._datagrams import (
    Answer,
    Beacon,
    BeaconBody,
    Call,
    Datagram,
    Greeting,
    Hello,
    Introduction,
    PathHello,
    Welcome,
    layer_of,
)
from ._frames import Frames, Piece
from ._identity import Record as SignedRecord
from ._identity import RecordPart, Records
from ._keys import Keys, Reason, SealedError, has_session_key
from ._messages import MESSAGES, Entry
from ._outer import Endpoint, Udp, find_udp, link_layer, split_batch
from ._parcels import Parcel
from ._plain import Plain, plain
from ._reassembly import LruTable, Reassembler
from ._savefile import Record
from ._tunnel import Part, PathFrames, Source, TunnelPiece

_KIND_NAMES = {kind.value: kind.name.lower() for kind in DatagramKind}
"""The printed name of each kind of datagram, by its first byte."""


@dataclass(frozen=True, slots=True)
class _Direction:
    """One direction of a session. A field is None if no decrypted handshake has revealed it."""

    sender: NodeId | None
    receiver: NodeId | None
    link: Hashable = None  # identifies one direction of a tunnel, across all its paths


class Dissector:
    """Dissects a capture frame by frame, learning names and sessions as it goes."""

    def __init__(self, keys: Keys, ports: Iterable[int]) -> None:
        self._keys = keys
        self._ports = {DEFAULT_PORT, *ports}
        # The UDP endpoints that have sent or received a beacon or handshake datagram.
        self._endpoints: LruTable[Endpoint, bool] = LruTable()
        self._names: LruTable[NodeId, str] = LruTable()
        self._boots: LruTable[bytes, NodeId] = LruTable()
        # Each tunnel initiator's instance id (boot) and link id (token), by its session index.
        self._calls: LruTable[bytes, tuple[bytes, bytes]] = LruTable()
        # The sender and receiver of each direction of a session, by the receiver's session index.
        self._directions: LruTable[bytes, _Direction] = LruTable()
        # The highest message number seen in each direction of each tunnel.
        self._newest: LruTable[Hashable, int] = LruTable()
        self._reassembler = Reassembler()
        self._frames = 0
        self._kinds: Counter[str] = Counter()
        self._sealed: Counter[str] = Counter()  # counts of datagrams not decrypted, by reason
        # Counts of skipped frames, by unknown link-layer type.
        self._skipped: Counter[int] = Counter()

    def read(self, record: Record) -> list[Plain]:
        """Return a description of each ferryd datagram in a captured frame."""
        self._frames += 1
        if not (first := link_layer(record.link_type)):
            self._skipped[record.link_type] += 1
            return []
        udp = find_udp(first, record.frame)
        if not (udp and udp.data and self._recognise(udp)):
            return []
        return [self._describe(record, each) for each in split_batch(udp)]

    def _describe(self, record: Record, udp: Udp) -> Plain:
        described: Plain = {
            "frame": self._frames,
            "time": round(record.time, 6),
            "source": udp.source._asdict(),
            "destination": udp.destination._asdict(),
            "bytes": udp.size,
            "kind": _KIND_NAMES.get(udp.data[0], "unknown"),
        } | self._dissect(udp)
        self._kinds[described["kind"]] += 1
        if described["sealed"]:
            self._sealed[described["sealed"]] += 1
        return described

    def summary(self) -> Plain:
        return {
            "frames": self._frames,
            "datagrams": self._kinds.total(),
            "kinds": dict(self._kinds.most_common()),
            "opened": self._kinds.total() - self._sealed.total(),
            "sealed": dict(self._sealed.most_common()),
            "incomplete": self._reassembler.incomplete,
            "unknown_link_types": dict(self._skipped),
        }

    def _recognise(self, udp: Udp) -> bool:
        """Return whether a UDP datagram is ferryd's, and remember the endpoints of beacons and
        handshakes.

        A transport datagram has no magic bytes, so it is recognised by its port, by a remembered
        endpoint, or by a session index that is in a key log.
        """
        kind, ends = udp.data[0], (udp.source, udp.destination)
        is_expected = any(end.port in self._ports or self._endpoints.get(end) for end in ends)
        if kind in (DatagramKind.SESSION, DatagramKind.PATH):
            return is_expected or has_session_key(self._keys, session_index(udp.data))
        if udp.data[1:3] != MAGIC:
            return False
        if layer_of(udp.data) is Datagram:
            return is_expected
        for end in ends:
            self._endpoints.put(end, True)
        return True

    def _dissect(self, udp: Udp) -> Plain:
        datagram = layer_of(udp.data).read(udp.data)
        content, joined, reason = None, [], None
        if len(udp.data) < udp.size:
            reason = Reason.CUT
        elif not isinstance(datagram, Datagram):
            reason = Reason.TOO_SHORT
        else:
            try:
                content = self._keys.open(datagram)
            except SealedError as error:
                reason = error.reason
        direction = self._track(datagram, content)
        if isinstance(content, Frames | PathFrames):
            joined = list(self._reassemble(datagram, direction, content.frames))
        elif isinstance(datagram, Introduction) and isinstance(content, RecordPart):
            part = (datagram.place, datagram.parts, content.data)
            if whole := self._reassembler.add((Introduction, datagram.salt), *part):
                self._learn_from_message(record := SignedRecord.read(whole))
                joined = [record]
        header = plain(datagram, self._name_of) if isinstance(datagram, Datagram) else {}
        return {
            "header": {k: v for k, v in header.items() if k not in ("layer", "kind", "sealed")},
            "from": direction.sender and self._name_of(direction.sender),
            "to": direction.receiver and self._name_of(direction.receiver),
            "sealed": reason,
            "content": content and plain(content, self._name_of),
            "joined": [plain(each, self._name_of) for each in joined],
        }

    # Names and sessions

    def _name_of(self, node: NodeId) -> str:
        return self._names.get(node) or node.hex()

    def _learn_name(self, name: str) -> NodeId:
        name = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        self._names.put(node := node_id(name), name)
        return node

    def _track(self, datagram: Packet, content: Packet | None) -> _Direction:
        """Learn names and sessions from a datagram, and return its sender and receiver."""
        if isinstance(datagram, Beacon) and isinstance(content, BeaconBody):
            self._boots.put(datagram.boot, sender := self._learn_name(content.node))
            return _Direction(sender, None)
        if not isinstance(content, Hello):
            return self._directions.get(datagram.fields.get("index", b"")) or _Direction(None, None)
        self._boots.put(content.boot, sender := self._learn_name(content.node))
        receiver = (
            content.to if isinstance(content, PathHello) else self._boots.get(content.to_boot)
        )
        if isinstance(datagram, Greeting | Call):
            # A late duplicate must not overwrite what is known of the session.
            if not self._directions.get(content.index):
                self._directions.put(content.index, _Direction(receiver, sender))
            if isinstance(datagram, Call):
                self._calls.put(content.index, (content.boot, content.token))
        elif isinstance(datagram, Welcome | Answer):
            initiator = self._calls.get(datagram.index)
            ends = (
                initiator
                and isinstance(datagram, Answer)
                and ((content.boot, content.token), initiator)
            )
            self._directions.put(datagram.index, _Direction(sender, receiver, ends))
            self._directions.put(content.index, _Direction(receiver, sender, ends and ends[::-1]))
        return _Direction(sender, receiver)

    # Reassembly

    def _reassemble(
        self, datagram: Packet, direction: _Direction, frames: list[Packet]
    ) -> Iterator[Packet]:
        """Yield each message, or list of frames, whose last missing fragment is in `frames`."""
        for frame in frames:
            if isinstance(frame, Source):
                link = direction.link or datagram.index
                for piece in frame.segment:
                    yield from self._reassemble_in_tunnel(link, piece)
            elif isinstance(frame, Piece):
                yield from self._add_fragment((datagram.index, frame.number), frame)
            elif isinstance(frame, Part):
                first = Part, datagram.index, datagram.counter - frame.place
                if data := self._reassembler.add(first, frame.place, frame.parts, frame.data):
                    yield (inner := PathFrames.read(data))
                    rest = [each for each in inner.frames if not isinstance(each, Part)]
                    yield from self._reassemble(datagram, direction, rest)
            else:
                self._learn_from_message(frame.payload)

    def _reassemble_in_tunnel(self, link: Hashable, piece: Packet) -> Iterator[Packet]:
        if isinstance(piece, Raw):
            return
        newest = self._newest.get(link)
        number = piece.number if newest is None else unwrapped(piece.number, newest)
        self._newest.put(link, max(number, newest or 0))
        if isinstance(piece, TunnelPiece):
            yield from self._add_fragment((link, number), piece)
        else:
            self._learn_from_message(piece.payload)

    def _add_fragment(self, name: Hashable, piece: Packet) -> Iterator[Packet]:
        if body := self._reassembler.add(
            (name, piece.topic), piece.place, piece.pieces, piece.data
        ):
            layer = MESSAGES.get(piece.topic)
            self._learn_from_message(message := layer.read(body) if layer else Raw(body))
            yield message

    def _learn_from_message(self, message: Packet) -> None:
        """Learn a node's name from a link-state advertisement, a record or a file's metadata."""
        if isinstance(message, Entry | SignedRecord):
            self._learn_name(message.node)
        elif isinstance(message, Records):
            for row in message.rows:
                self._learn_name(row.record.node)
        elif isinstance(message, Parcel) and (sender := message.payload.fields.get("sender")):
            self._learn_name(sender)
