"""What the two say at a call. docs/protocol.md describes both messages byte by byte."""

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
MAX_SIGHTINGS = 64
"""The longest queues are told. The others are still picked up."""
LAST_SERIAL = (1 << 32) - 1

_OFFER = Struct("!IBBBfff")  # serial, flags, routes, which is under way, packets, grace, patience
_FARE = Struct("!f")
_BAR = Struct(f"!{ID_BYTES + 1}sf")
_WAYBILL = Struct("!IIfBB")  # the offer's serial, its own, what is yet to be taken, flags, routes
_IS_BINDING = _HAS_STRAYS = 1


class Waybill(NamedTuple):
    """A station's answer to an offer: how its queues stand."""

    offer: int
    serial: int
    untaken: float
    has_strays: bool  # cargo for which it knows no way
    rows: dict[
        Commodity, tuple[float, ...]
    ]  # packets, taken, and each route's shortfall from those

    def sightings(self, routes: list[str]) -> dict[Commodity, Sighting]:
        if any(len(row) != 2 + len(routes) for row in self.rows.values()):
            raise RejectedError
        return {
            commodity: Sighting(
                packets, {r: packets - n for r, n in zip(routes, shortfalls, strict=True)}, taken
            )
            for commodity, (packets, taken, *shortfalls) in self.rows.items()
        }


def encode_offer(serial: int, offer: Offer | None) -> bytes:
    """None says that no route calls here, and so the contact is an ordinary one."""
    if offer is None:
        return _OFFER.pack(serial, 0, 0, 0, 0, 0, 0)
    head = _OFFER.pack(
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
    return head + b"".join(fares) + table(_BAR, bars)


def decode_offer(body: bytes) -> tuple[int, Offer | None]:
    reader = Reader(body)
    serial, flags, count, place, *figures = reader.fields(_OFFER)
    if not count:
        return serial, None
    packets, grace, patience = map(checked_float, figures)
    fares = {reader.name(): checked_float(reader.fields(_FARE)[0]) for _ in range(count)}
    bars = {commodity: checked_float(bar) for commodity, bar in reader.table(_BAR)}
    if not (place < len(fares) == count <= MAX_ROUTES and grace and patience):
        raise RejectedError
    route, is_binding = list(fares)[place], bool(flags & _IS_BINDING)
    return serial, Offer(fares, route, bars, packets or inf, grace, patience, is_binding)


def rows_of(sightings: dict[Commodity, Sighting]) -> dict[Commodity, tuple[float, ...]]:
    longest = nlargest(MAX_SIGHTINGS, sightings.items(), key=lambda p: p[1].packets + p[1].taken)
    return {
        commodity: (
            packets,
            taken,
            *(min(max(packets - n, 0.0), MAX_FLOAT) for n in its.values()),
        )
        for commodity, (packets, its, taken) in longest
    }


def encode_waybill(waybill: Waybill, routes: int) -> bytes:
    rows = [(commodity, *row) for commodity, row in waybill.rows.items()]
    return _WAYBILL.pack(*waybill[:3], _HAS_STRAYS * waybill.has_strays, routes) + table(
        _row(routes), rows
    )


def decode_waybill(body: bytes) -> Waybill:
    reader = Reader(body)
    offer, serial, untaken, flags, routes = reader.fields(_WAYBILL)
    rows = reader.table(_row(routes))[:MAX_SIGHTINGS]
    checked = {commodity: tuple(map(checked_float, row)) for commodity, *row in rows}
    return Waybill(offer, serial, checked_float(untaken), bool(flags & _HAS_STRAYS), checked)


def _row(routes: int) -> Struct:
    return Struct(f"!{ID_BYTES + 1}s{2 + routes}f")
