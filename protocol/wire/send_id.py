"""The id of one `ferry send`, which also encodes the send's fairness weight.

Every chunk carries the id, so the weight survives restarts, and passes through relays that know
nothing of weights. The last 21 bits are a marker (a fixed bit pattern) and the weight's logarithm.
An id without the marker has the default weight.
"""

from math import log

from ferryd.protocol.common.randomness import RandomBytes
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT, MAX_WEIGHT, MIN_WEIGHT

from .parcel import SEND_ID_BYTES

_STEP_BITS = 9
"""The bits that hold the weight's logarithm: 512 steps from MIN_WEIGHT to MAX_WEIGHT."""
_MARK_BITS = 12
"""The length of the marker. A wholly random id matches it once in 4,096 times."""
_MARK = 0xA5C
"""The arbitrary bit pattern which says that a weight follows."""
_STEP_RATIO: float = (MAX_WEIGHT / MIN_WEIGHT) ** (1 / (2**_STEP_BITS - 1))
"""The ratio between two adjacent weights that an id can hold: they differ by about 4%."""


def new_send_id(random: RandomBytes, weight: float = DEFAULT_WEIGHT) -> bytes:
    number = int.from_bytes(random(SEND_ID_BYTES))
    if weight != DEFAULT_WEIGHT:
        number = number >> (_MARK_BITS + _STEP_BITS) << _MARK_BITS | _MARK
        number = number << _STEP_BITS | round(log(weight / MIN_WEIGHT, _STEP_RATIO))
    elif _is_marked(number):
        number ^= 1 << _STEP_BITS
    return number.to_bytes(SEND_ID_BYTES)


def weight_of(transfer: bytes) -> float:
    """The weight in a send id, or in the transfer id of any file in that send."""
    number = int.from_bytes(transfer[:SEND_ID_BYTES])
    return (
        MIN_WEIGHT * _STEP_RATIO ** (number % 2**_STEP_BITS)
        if _is_marked(number)
        else DEFAULT_WEIGHT
    )


def has_weight(send_id: bytes, weight: float) -> bool:
    """Does the id hold this weight, to within one step?"""
    return abs(log(weight_of(send_id) / weight)) < log(_STEP_RATIO)


def _is_marked(number: int) -> bool:
    return (number >> _STEP_BITS) % (1 << _MARK_BITS) == _MARK
