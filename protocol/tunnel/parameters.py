"""What each end adds to its hello, on a tunnel's path."""

from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.wire.codec import Reader

TOKEN_BYTES = 4
_PARAMETERS = Struct(f"!{ID_BYTES}s{TOKEN_BYTES}sBBB")
_METERED = 1


class TunnelParameters(NamedTuple):
    to: NodeId  # whom the sender takes the other end for
    token: bytes  # the two tokens name a link, which all paths that agree on them share
    mode: int  # in which the sender sends
    path: int  # the caller's number for it
    is_metered: bool

    def encode(self) -> bytes:
        return _PARAMETERS.pack(
            self.to, self.token, self.mode, self.path, _METERED * self.is_metered
        )

    @classmethod
    def decode(cls, data: bytes) -> "TunnelParameters":
        to, token, mode, path, flags = Reader(data).fields(_PARAMETERS)
        return cls(to, token, mode, path, bool(flags & _METERED))
