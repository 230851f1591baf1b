"""Decrypts, changes and re-encrypts the datagrams that hosts send in their sessions.

It follows docs/protocol.md, and uses none of the product's code.
"""

import struct

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

SESSION = 4  # the first byte of a link's encrypted datagram
PATH = 7  # the first byte of a tunnel path's encrypted datagram
HEADER_BYTES = 9  # kind:1, the receiver's index:4, counter:4
FIRST_PAYLOAD = 128  # types from here up are a tunnel's payloads, and those below are frames


def nonce(counter):
    return struct.pack("<4xQ", counter)


def seal(key, header, frames):
    return header + ChaCha20Poly1305(key).encrypt(nonce(int.from_bytes(header[5:])), frames, header)


def frame(kind, body=b""):
    return struct.pack("!BH", kind, len(body)) + body


def whole(number, topic, body):
    """Return a frame that holds one complete message."""
    return frame(1, struct.pack("!IB", number, topic) + body)


def split(data):
    """Returns the type and the body of each frame, and the payload that may follow them."""
    frames = []
    while data and data[0] < FIRST_PAYLOAD:
        end = 3 + int.from_bytes(data[1:3])
        frames.append((data[0], data[3:end]))
        data = data[end:]
    return frames, data


class Wiretap:
    """Intercepts what one host sends, until that host restarts.

    `change` gets each datagram's header and frames, and returns the frames to send. They may be of
    any length, since a changed datagram bypasses the channel and its MTU.
    """

    def __init__(self, world, host, change):
        self.change = change
        self._world, self._host, self._transmit = world, host, host.transmit
        self._keys = {}
        host.node.log_keys(lambda secrets: self._keys.update(secrets.by_index()))
        host.transmit = self._pass_on

    def _pass_on(self, datagram):
        header, sealed = datagram.data[:HEADER_BYTES], datagram.data[HEADER_BYTES:]
        if header[0] not in (SESSION, PATH) or not (key := self._keys.get(header[1:5])):
            self._transmit(datagram)
            return
        frames = ChaCha20Poly1305(key).decrypt(nonce(int.from_bytes(header[5:])), sealed, header)
        changed = self.change(header, frames)
        if changed == frames:
            self._transmit(datagram)
            return
        for other in self._world.hosts:
            if other.address == datagram.to:
                received = datagram.interface, self._host.address, seal(key, header, changed)
                self._world.at(self._world.now + 0.001, other.receive_datagram, *received)
