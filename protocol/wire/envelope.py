"""The envelope around a parcel (DTN bundle), and the lane in which a node queues it.

The envelope says how to treat a parcel, whatever it holds. Unlike the parcel, it changes from hop
to hop. Release 0.1 knows no envelopes, so it is sent bare parcels, which count as normal cargo.
"""

from math import ceil
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .codec import Reader, RejectedError, length_prefixed

FILE_PAYLOAD = 0
"""The payload type of a file. A relay carries other types too, without reading them."""
MAIL_PAYLOAD = 1
"""The payload type of mail. Its manifest says so too, so it may lose its envelope on the way."""
KNOWN_PAYLOADS = (FILE_PAYLOAD, MAIL_PAYLOAD)
"""The payload types that this release delivers."""
MAX_COPIES = 6
"""The most copies of one parcel in the whole network. With six, a dozen mobiles that meet by chance
deliver nearly all that flooding would."""
MAX_LIFETIME = (1 << 32) - 1  # the most seconds that the field for a lifetime holds
_FIELDS = Struct("!BBBI")  # class, payload type, copies, seconds of lifetime left or 0
_LANE_FIELDS = Struct("!BB?")  # class, payload type, whether the cargo is replicated
_PLAIN_LANE = _LANE_FIELDS.pack(CargoClass.NORMAL, FILE_PAYLOAD, False)
"""The fields of a lane for normal files. They are left out, so such a lane is its destination's id,
as all queues were in format 1 of the store."""


class Envelope(NamedTuple):
    cargo_class: CargoClass = CargoClass.NORMAL
    payload_type: int = FILE_PAYLOAD
    # How many copies this one stands for. A holder of several may give some of them to a peer.
    copies: int = 1
    lifetime: float = 0.0  # the seconds left until the parcel is dropped, or 0 for no limit
    # A node that the parcel is to reach over standing links, before its route is planned again.
    waypoint: NodeId = b""

    def encode(self) -> bytes:
        fields = _FIELDS.pack(self.cargo_class, self.payload_type, self.copies, ceil(self.lifetime))
        return length_prefixed(fields + length_prefixed(self.waypoint))

    @classmethod
    def read(cls, outer: Reader) -> "Envelope":
        reader = Reader(outer.take(outer.byte()))
        cargo_class, payload_type, copies, lifetime = reader.fields(_FIELDS)
        waypoint = reader.take(reader.byte())
        if not copies or len(waypoint) not in (0, ID_BYTES):
            raise RejectedError
        return cls(class_of(cargo_class), payload_type, min(copies, MAX_COPIES), lifetime, waypoint)

    def lane(self, destination: NodeId) -> "Lane":
        """The lane for a parcel in this envelope. Copies are not given away before the waypoint."""
        is_replicated = self.copies > 1 and not self.waypoint
        fields = _LANE_FIELDS.pack(self.cargo_class, self.payload_type, is_replicated)
        is_plain = fields == _PLAIN_LANE and not self.waypoint
        return Lane(destination if is_plain else destination + fields + self.waypoint)


PLAIN = Envelope()
"""The envelope that a bare parcel is taken to have."""


def class_of(value: int) -> CargoClass:
    """Read a class from the wire or the disk. One that a later release has added counts as bulk."""
    return CargoClass(min(max(value, CargoClass.URGENT), CargoClass.BULK))


class Lane(bytes):
    """Names one queue of parcels: those for one destination whose envelopes route them alike."""

    __slots__ = ()

    @property
    def destination(self) -> NodeId:
        return self[:ID_BYTES]

    @property
    def cargo_class(self) -> CargoClass:
        return class_of(self._fields()[0])

    @property
    def payload_type(self) -> int:
        return self._fields()[1]

    @property
    def is_replicated(self) -> bool:
        return bool(self._fields()[2])

    @property
    def waypoint(self) -> NodeId:
        return self[ID_BYTES + _LANE_FIELDS.size :]

    def envelope(self, copies: int = 1, lifetime: float = 0.0) -> Envelope:
        return Envelope(self.cargo_class, self.payload_type, copies, lifetime, self.waypoint)

    def via(self, waypoint: NodeId) -> "Lane":
        """The lane for single copies of the same cargo, bound for this waypoint or for none."""
        return self.envelope()._replace(waypoint=waypoint).lane(self.destination)

    def _fields(self) -> bytes:
        fields = self[ID_BYTES : ID_BYTES + _LANE_FIELDS.size]
        return fields if len(fields) == _LANE_FIELDS.size else _PLAIN_LANE
