"""The modem's side of KISS, the protocol between a host and a TNC or a LoRa modem.

It shares no code with the router's own framing, so that the lab checks that framing.
"""

_FEND = b"\xc0"
"""The byte that begins and ends a frame."""
_ESCAPES = ((b"\xdb", b"\xdb\xdd"), (_FEND, b"\xdb\xdc"))
"""Each special byte and what stands for it within a frame, in the order in which to escape them."""
_DATA = b"\x00"
"""The first byte of a data frame for the modem's first port. Other values are commands."""


def encode(packet: bytes) -> bytes:
    """Return a received packet as the modem writes it to its host."""
    for plain, escaped in _ESCAPES:
        packet = packet.replace(plain, escaped)
    return _FEND + _DATA + packet + _FEND


class KissDecoder:
    """Finds the packets in what a host writes to its modem."""

    def __init__(self, max_packet_bytes: int) -> None:
        # Enough of a frame to tell that it is too long, even if every byte is escaped.
        self._max_kept_bytes = len(_DATA) + 2 * (max_packet_bytes + 1)
        self._partial = b""

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """Return each packet that `data` completes, after the count of bytes up to its end. One
        that is over the limit may be cut short, but is still over the limit."""
        *ends, rest = data.split(_FEND)
        packets, offset = [], 0
        for end in ends:
            frame, self._partial = self._partial + end, b""
            offset += len(end) + len(_FEND)
            if frame.startswith(_DATA) and (packet := frame.removeprefix(_DATA)):
                for plain, escaped in reversed(_ESCAPES):
                    packet = packet.replace(escaped, plain)
                packets.append((offset, packet))
        self._partial = (self._partial + rest)[: self._max_kept_bytes]
        return packets
