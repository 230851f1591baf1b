"""The id of one `ferry send`, which also holds its weight.

So the weight goes wherever a chunk does, and outlasts restarts and relays that know nothing of it.
The last 21 bits are a mark and the weight's logarithm. An id without the mark has the usual weight.
"""

from math import log

from ferryd.protocol.common.randomness import RandomBytes
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT, MAX_WEIGHT, MIN_WEIGHT

from .parcel import SEND_ID_BYTES

_STEP_BITS = 9
_MARK_BITS = 12
_MARK = 0xA5C
_STEP: float = (MAX_WEIGHT / MIN_WEIGHT) ** (1 / (2**_STEP_BITS - 1))
"""About 4%."""


def new_send_id(random: RandomBytes, weight: float = DEFAULT_WEIGHT) -> bytes:
    number = int.from_bytes(random(SEND_ID_BYTES))
    if weight != DEFAULT_WEIGHT:
        number = number >> (_MARK_BITS + _STEP_BITS) << _MARK_BITS | _MARK
        number = number << _STEP_BITS | round(log(weight / MIN_WEIGHT, _STEP))
    elif _is_marked(number):
        number ^= 1 << _STEP_BITS
    return number.to_bytes(SEND_ID_BYTES)


def weight_of(transfer: bytes) -> float:
    """Of a consignment, or of any file in it."""
    number = int.from_bytes(transfer[:SEND_ID_BYTES])
    return MIN_WEIGHT * _STEP ** (number % 2**_STEP_BITS) if _is_marked(number) else DEFAULT_WEIGHT


def has_weight(send_id: bytes, weight: float) -> bool:
    """As nearly as an id can."""
    return abs(log(weight_of(send_id) / weight)) < log(_STEP)


def _is_marked(number: int) -> bool:
    return (number >> _STEP_BITS) % (1 << _MARK_BITS) == _MARK
