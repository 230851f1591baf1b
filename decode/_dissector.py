"""Follows a capture: finds ferryd's datagrams, opens them, and joins what they hold."""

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
    PathHello,
    Welcome,
    layer_of,
)
from ._frames import Frames, Piece
from ._keys import Keys, Reason, SealedError
from ._memory import Joiner, Recent
from ._messages import MESSAGES, Entry
from ._outer import Endpoint, Udp, find_udp, link_layer, parted
from ._parcels import Parcel
from ._plain import Plain, plain
from ._savefile import Record
from ._tunnel import Part, PathFrames, Source, TunnelPiece

_KINDS = {kind.value: kind.name.lower() for kind in DatagramKind}


@dataclass(frozen=True, slots=True)
class _Way:
    """One direction of a session, as far as its handshake was opened."""

    sender: NodeId | None
    receiver: NodeId | None
    link: Hashable = None  # the same for all paths of one direction of a tunnel


class Dissector:
    def __init__(self, keys: Keys, ports: Iterable[int]) -> None:
        self._keys = keys
        self._ports = {DEFAULT_PORT, *ports}
        self._endpoints: Recent[Endpoint, bool] = Recent()
        self._names: Recent[NodeId, str] = Recent()
        self._boots: Recent[bytes, NodeId] = Recent()
        self._calls: Recent[bytes, tuple[bytes, bytes]] = Recent()  # by index: boot and token
        self._ways: Recent[bytes, _Way] = Recent()  # by the receiver's index
        self._newest: Recent[Hashable, int] = Recent()  # of each tunnel's message numbers
        self._joiner = Joiner()
        self._frames = 0
        self._kinds: Counter[str] = Counter()
        self._sealed: Counter[str] = Counter()
        self._unread: Counter[int] = Counter()  # frames, by link type

    def read(self, record: Record) -> list[Plain]:
        """The datagrams of ferryd's that a frame holds."""
        self._frames += 1
        if not (first := link_layer(record.link_type)):
            self._unread[record.link_type] += 1
            return []
        udp = find_udp(first, record.frame)
        if not (udp and udp.data and self._recognise(udp)):
            return []
        return [self._describe(record, each) for each in parted(udp)]

    def _describe(self, record: Record, udp: Udp) -> Plain:
        described: Plain = {
            "frame": self._frames,
            "time": round(record.time, 6),
            "source": udp.source._asdict(),
            "destination": udp.destination._asdict(),
            "bytes": udp.size,
            "kind": _KINDS.get(udp.data[0], "unknown"),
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
            "incomplete": self._joiner.incomplete,
            "unknown_link_types": dict(self._unread),
        }

    def _recognise(self, udp: Udp) -> bool:
        """A session's datagram has no mark, so it goes by its port, its sender or its index."""
        kind, ends = udp.data[0], (udp.source, udp.destination)
        is_expected = any(end.port in self._ports or self._endpoints.get(end) for end in ends)
        if kind in (DatagramKind.SESSION, DatagramKind.PATH):
            return is_expected or self._keys._has_session(session_index(udp.data))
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
        way = self._follow(datagram, content)
        if isinstance(content, Frames | PathFrames):
            joined = list(self._gather(datagram, way, content.frames))
        header = plain(datagram, self._name_of) if isinstance(datagram, Datagram) else {}
        return {
            "header": {k: v for k, v in header.items() if k not in ("layer", "kind", "sealed")},
            "from": way.sender and self._name_of(way.sender),
            "to": way.receiver and self._name_of(way.receiver),
            "sealed": reason,
            "content": content and plain(content, self._name_of),
            "joined": [plain(each, self._name_of) for each in joined],
        }

    # Who is who

    def _name_of(self, node: NodeId) -> str:
        return self._names.get(node) or node.hex()

    def _learn(self, name: str) -> NodeId:
        name = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
        self._names.put(node := node_id(name), name)
        return node

    def _follow(self, datagram: Packet, content: Packet | None) -> _Way:
        """Note what it tells of names and sessions. Returns who sent it to whom."""
        if isinstance(datagram, Beacon) and isinstance(content, BeaconBody):
            self._boots.put(datagram.boot, sender := self._learn(content.node))
            return _Way(sender, None)
        if not isinstance(content, Hello):
            return self._ways.get(datagram.fields.get("index", b"")) or _Way(None, None)
        self._boots.put(content.boot, sender := self._learn(content.node))
        receiver = (
            content.to if isinstance(content, PathHello) else self._boots.get(content.to_boot)
        )
        if isinstance(datagram, Greeting | Call):
            if not self._ways.get(content.index):  # or else this is a copy that came late
                self._ways.put(content.index, _Way(receiver, sender))
            if isinstance(datagram, Call):
                self._calls.put(content.index, (content.boot, content.token))
        elif isinstance(datagram, Welcome | Answer):
            caller = self._calls.get(datagram.index)
            ends = (
                caller and isinstance(datagram, Answer) and ((content.boot, content.token), caller)
            )
            self._ways.put(datagram.index, _Way(sender, receiver, ends))
            self._ways.put(content.index, _Way(receiver, sender, ends and ends[::-1]))
        return _Way(sender, receiver)

    # Joining

    def _gather(self, datagram: Packet, way: _Way, frames: list[Packet]) -> Iterator[Packet]:
        """Yields whatever these frames complete: a message, or frames that came in parts."""
        for frame in frames:
            if isinstance(frame, Source):
                link = way.link or datagram.index
                for piece in frame.segment:
                    yield from self._gather_in_tunnel(link, piece)
            elif isinstance(frame, Piece):
                yield from self._join((datagram.index, frame.number), frame)
            elif isinstance(frame, Part):
                first = Part, datagram.index, datagram.counter - frame.place
                if data := self._joiner.add(first, frame.place, frame.parts, frame.data):
                    yield (inner := PathFrames.read(data))
                    rest = [each for each in inner.frames if not isinstance(each, Part)]
                    yield from self._gather(datagram, way, rest)
            else:
                self._note(frame.payload)

    def _gather_in_tunnel(self, link: Hashable, piece: Packet) -> Iterator[Packet]:
        if isinstance(piece, Raw):
            return
        newest = self._newest.get(link)
        number = piece.number if newest is None else unwrapped(piece.number, newest)
        self._newest.put(link, max(number, newest or 0))
        if isinstance(piece, TunnelPiece):
            yield from self._join((link, number), piece)
        else:
            self._note(piece.payload)

    def _join(self, name: Hashable, piece: Packet) -> Iterator[Packet]:
        if body := self._joiner.add((name, piece.topic), piece.place, piece.pieces, piece.data):
            layer = MESSAGES.get(piece.topic)
            self._note(message := layer.read(body) if layer else Raw(body))
            yield message

    def _note(self, message: Packet) -> None:
        if isinstance(message, Entry):
            self._learn(message.node)
        elif isinstance(message, Parcel) and (sender := message.payload.fields.get("sender")):
            self._learn(sender)
