"""The tunnel parameters that each end appends to its hello, in a path's call or answer."""

from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.wire.codec import Reader

TOKEN_BYTES = 4
"""The size of the random token that tells an end's successive links apart. Two tokens match by
chance once in 2**32 draws."""
_PARAMETERS = Struct(f"!{ID_BYTES}s{TOKEN_BYTES}sBBB")  # to, token, mode, path, flags
_METERED = 1  # the bit in the flags that marks a metered path


class TunnelParameters(NamedTuple):
    to: NodeId  # the node that the sender expects at the other end
    token: bytes  # paths on which both ends' tokens match belong to the same link
    mode: int  # the `TunnelMode` in which this end sends
    path: int  # the caller's number for this path
    is_metered: bool

    def encode(self) -> bytes:
        return _PARAMETERS.pack(
            self.to, self.token, self.mode, self.path, _METERED * self.is_metered
        )

    @classmethod
    def decode(cls, data: bytes) -> "TunnelParameters":
        to, token, mode, path, flags = Reader(data).fields(_PARAMETERS)
        return cls(to, token, mode, path, bool(flags & _METERED))
