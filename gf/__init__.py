"""Systematic random linear coding over GF(8191). docs/coding.md is its manual.

Packets travel as they are. A repair is a random combination of a run of them, and stands in for
any one of the run that is lost.
"""

from ._decoder import Decoder
from ._encoder import Encoder
from ._repair import MAX_RUN, Repair
from ._symbols import MAX_PACKET_BYTES, repair_bytes

__all__ = ["MAX_PACKET_BYTES", "MAX_RUN", "Decoder", "Encoder", "Repair", "repair_bytes"]
