"""An ordinary UDP sender and receiver, which know nothing of ferryd.

They report in ping's words, so that one reader serves for both.
"""

import argparse
import asyncio
import os
import signal
import socket
import struct
import time
from contextlib import suppress

import asyncio_dgram

_HEADER = struct.Struct("!Qd")  # number; when it was sent, on the clock that namespaces share


def _say(line: str) -> None:
    """In one write, because sender and receiver share a file."""
    os.write(1, f"{line}\n".encode())


async def _send(address: tuple[str, int], count: int, interval: float, size: int) -> None:
    udp = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind(("", 0))
    stream = await asyncio_dgram.from_socket(udp)
    assert isinstance(stream, asyncio_dgram.aio.DatagramServer)  # since it is not connected
    began, sent = time.monotonic(), 0
    try:
        while sent < count:
            await asyncio.sleep(began + sent * interval - time.monotonic())
            await stream.send(_HEADER.pack(sent, time.monotonic()).ljust(size, b"\0"), address)
            sent += 1
    finally:
        _say(f"{sent} packets transmitted")


async def _receive(address: tuple[str, int]) -> None:
    udp = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM)
    udp.bind(address)
    stream = await asyncio_dgram.from_socket(udp)
    _say("listening")
    while True:
        data, _ = await stream.recv()
        if len(data) >= _HEADER.size:
            number, sent_at = _HEADER.unpack_from(data)
            _say(f"seq={number} time={(time.monotonic() - sent_at) * 1000:.3f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["send", "receive"])
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    parser.add_argument("--count", type=int, default=1)
    parser.add_argument("--interval", type=float, default=0.0)
    parser.add_argument("--size", type=int, default=1000)
    options = parser.parse_args()
    address = (options.host, options.port)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    with suppress(KeyboardInterrupt):
        if options.role == "send":
            asyncio.run(_send(address, options.count, options.interval, options.size))
        else:
            asyncio.run(_receive(address))


if __name__ == "__main__":
    main()
