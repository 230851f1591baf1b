"""The id of one `ferry send`, which also holds its weight.

So the weight goes wherever a chunk does, and outlasts restarts and relays that know nothing of it.
The last 21 bits are a mark and the weight's logarithm. An id without the mark has the usual weight.
"""

from math import log

from ferryd.protocol.common.randomness import RandomBytes
from ferryd.scheduler.queueing.bidding import GREATEST_WEIGHT, LEAST_WEIGHT, USUAL_WEIGHT

from .parcel import CONSIGNMENT_BYTES

_STEP_BITS = 9
_MARK_BITS = 12
_MARK = 0xA5C
_STEP: float = (GREATEST_WEIGHT / LEAST_WEIGHT) ** (1 / (2**_STEP_BITS - 1))
"""About 4%."""


def new_consignment(random: RandomBytes, weight: float = USUAL_WEIGHT) -> bytes:
    number = int.from_bytes(random(CONSIGNMENT_BYTES))
    if weight != USUAL_WEIGHT:
        number = number >> (_MARK_BITS + _STEP_BITS) << _MARK_BITS | _MARK
        number = number << _STEP_BITS | round(log(weight / LEAST_WEIGHT, _STEP))
    elif _is_marked(number):
        number ^= 1 << _STEP_BITS
    return number.to_bytes(CONSIGNMENT_BYTES)


def weight_of(transfer: bytes) -> float:
    """Of a consignment, or of any file in it."""
    number = int.from_bytes(transfer[:CONSIGNMENT_BYTES])
    return LEAST_WEIGHT * _STEP ** (number % 2**_STEP_BITS) if _is_marked(number) else USUAL_WEIGHT


def has_weight(consignment: bytes, weight: float) -> bool:
    """As nearly as an id can."""
    return abs(log(weight_of(consignment) / weight)) < log(_STEP)


def _is_marked(number: int) -> bool:
    return (number >> _STEP_BITS) % (1 << _MARK_BITS) == _MARK
