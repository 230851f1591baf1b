"""Forward error correction by systematic random linear coding over GF(8191).

Source packets are sent unchanged. A *repair* is a random linear combination of a *run* of
consecutive packets, and can replace any one lost packet of that run. docs/coding.md is the manual.
"""

from ._decoder import Decoder
from ._encoder import Encoder
from ._repair import MAX_RUN, Repair
from ._symbols import MAX_PACKET_BYTES, repair_bytes

__all__ = ["MAX_PACKET_BYTES", "MAX_RUN", "Decoder", "Encoder", "Repair", "repair_bytes"]
