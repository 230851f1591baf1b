"""The tunnel parameters that each end sends in the handshake that starts a path's session."""

from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.wire.codec import Reader

TOKEN_BYTES = 4
"""The size of the random token that an end draws for each new link to the peer. Two tokens match by
chance once in 2**32 draws."""
_PARAMETERS = Struct(f"!{ID_BYTES}s{TOKEN_BYTES}sBBB")  # the fields of `TunnelParameters`
_METERED = 1  # the bit in the flags that marks a metered path


class TunnelParameters(NamedTuple):
    to: NodeId  # the node that the sender expects at the other end
    token: bytes  # the sender's id for the link; all of a link's paths have the same token
    mode: int  # the `TunnelMode` in which this end sends
    path: int  # the number that the handshake's initiator gives this path
    is_metered: bool

    def encode(self) -> bytes:
        return _PARAMETERS.pack(
            self.to, self.token, self.mode, self.path, _METERED * self.is_metered
        )

    @classmethod
    def decode(cls, data: bytes) -> "TunnelParameters":
        to, token, mode, path, flags = Reader(data).fields(_PARAMETERS)
        return cls(to, token, mode, path, bool(flags & _METERED))
