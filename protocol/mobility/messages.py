"""The two messages of a visit by a mobile (data mule) to a station (gateway).

The mobile sends an *offer*: its terms for picking up data. The station answers with *waybills*:
reports of its queues, one queue for each *commodity* (the packets, or the files, for one
destination). A *route* is a tour that the mobile's vehicle can make. docs/protocol.md describes
both messages byte by byte.
"""

from heapq import nlargest
from math import inf
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import ID_BYTES
from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed, table
from ferryd.protocol.wire.frames import MAX_FLOAT, checked_float
from ferryd.scheduler.mobility.itinerary import MAX_ROUTES
from ferryd.scheduler.mobility.pickups import Commodity, Offer, Sighting

MAX_BARS = 255
"""The most pick-up thresholds (bars) in an offer, as many as a one-byte count allows. If there are
more, the highest thresholds are sent."""
MAX_SIGHTINGS = 64
"""The most queues in a waybill, which bounds its size. The longest queues are reported. The others
are still picked up, but do not influence the mobile's choice of route."""
MAX_SERIAL = (1 << 32) - 1
"""The highest serial number that fits an offer's 32-bit field. After it, serials wrap to 1."""

_OFFER = Struct("!IBBBfff")
"""An offer's header: serial, flags, number of routes, index of the current route, the most packets
to pick up (0 for no limit), the seconds after which an unserved queue is picked up at any price
(`grace`), and the most seconds until the next visit (`patience`)."""
_FARE = Struct("!f")  # a route's price for picking up one packet; follows the route's name
_BAR = Struct(f"!{ID_BYTES + 1}sf")  # a commodity and its pick-up threshold in packets
_WAYBILL = Struct("!IIfBB")
"""A waybill's header: the offer's serial, the waybill's serial, the packets still to be picked up,
flags, and the number of routes."""
_IS_BINDING = 1  # the bit in an offer's flags for `Offer.is_binding`
_HAS_UNROUTABLE = 1  # the bit in a waybill's flags for `Waybill.has_unroutable`


class Waybill(NamedTuple):
    """A station's answer to an offer: a report of its queues."""

    offer: int  # the serial of the offer that this waybill answers
    serial: int  # numbers the waybills that answer one offer, from 1
    untaken: float  # the packets still to be picked up in this visit
    has_unroutable: bool  # the station holds data for which it knows no next hop
    # Each commodity's row holds its backlog, the packets picked up so far, and then one number for
    # each route in the offer: the backlog minus the packets that are queued for that route.
    rows: dict[Commodity, tuple[float, ...]]

    def sightings(self, routes: list[str]) -> dict[Commodity, Sighting]:
        """Unpack each row into a queue report, given the names of the offer's `routes`.

        Raise RejectedError if a row is for a different number of routes.
        """
        if any(len(row) != 2 + len(routes) for row in self.rows.values()):
            raise RejectedError
        return {
            commodity: Sighting(
                packets, {r: packets - n for r, n in zip(routes, shortfalls, strict=True)}, taken
            )
            for commodity, (packets, taken, *shortfalls) in self.rows.items()
        }


def encode_offer(serial: int, offer: Offer | None) -> bytes:
    """Encode an offer. None tells a gateway that is on no route to send without limits."""
    if offer is None:
        return _OFFER.pack(serial, 0, 0, 0, 0, 0, 0)
    header = _OFFER.pack(
        serial,
        _IS_BINDING * offer.is_binding,
        len(offer.fares),
        list(offer.fares).index(offer.route),
        offer.packets if offer.packets < inf else 0,
        offer.grace,
        offer.patience,
    )
    fares = (
        length_prefixed(route.encode()) + _FARE.pack(min(fare, MAX_FLOAT))
        for route, fare in offer.fares.items()
    )
    bars = nlargest(MAX_BARS, offer.bars.items(), key=lambda pair: pair[1])
    return header + b"".join(fares) + table(_BAR, bars)


def decode_offer(body: bytes) -> tuple[int, Offer | None]:
    reader = Reader(body)
    serial, flags, count, route_index, *floats = reader.fields(_OFFER)
    if not count:
        return serial, None
    packets, grace, patience = map(checked_float, floats)
    fares = {reader.name(): checked_float(reader.fields(_FARE)[0]) for _ in range(count)}
    bars = {commodity: checked_float(bar) for commodity, bar in reader.table(_BAR)}
    if not (route_index < len(fares) == count <= MAX_ROUTES and grace and patience):
        raise RejectedError
    route, is_binding = list(fares)[route_index], bool(flags & _IS_BINDING)
    return serial, Offer(fares, route, bars, packets or inf, grace, patience, is_binding)


def rows_of(sightings: dict[Commodity, Sighting]) -> dict[Commodity, tuple[float, ...]]:
    """Return a waybill row for each of the MAX_SIGHTINGS longest queues. Packets already picked up
    in this visit count toward a queue's length."""
    longest = nlargest(MAX_SIGHTINGS, sightings.items(), key=lambda p: p[1].packets + p[1].taken)
    return {
        commodity: (
            packets,
            taken,
            *(min(max(packets - n, 0.0), MAX_FLOAT) for n in lengths.values()),
        )
        for commodity, (packets, lengths, taken) in longest
    }


def encode_waybill(waybill: Waybill, routes: int) -> bytes:
    rows = [(commodity, *row) for commodity, row in waybill.rows.items()]
    return _WAYBILL.pack(*waybill[:3], _HAS_UNROUTABLE * waybill.has_unroutable, routes) + table(
        _row(routes), rows
    )


def decode_waybill(body: bytes) -> Waybill:
    reader = Reader(body)
    offer, serial, untaken, flags, routes = reader.fields(_WAYBILL)
    rows = reader.table(_row(routes))[:MAX_SIGHTINGS]
    checked = {commodity: tuple(map(checked_float, row)) for commodity, *row in rows}
    return Waybill(offer, serial, checked_float(untaken), bool(flags & _HAS_UNROUTABLE), checked)


def _row(routes: int) -> Struct:
    return Struct(f"!{ID_BYTES + 1}s{2 + routes}f")
