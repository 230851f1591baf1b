"""Compares `ferryd.gf` with other erasure codes, from bytes to bytes through their public APIs."""

import os
import random
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ferryd.gf import MAX_RUN, Decoder, Encoder
from rig import NEW_LINE

PACKETS = 64
"""Source packets in a block. The heading of `coding` quotes this number."""
REPAIRS = 16
"""Repairs for each block. As many source packets are lost, so decoding needs every repair."""
PACKET_BYTES = 1300
"""The size of a source packet: about what fits in one datagram at a 1,500-byte MTU."""
BLOCKS = 20
"""Blocks in one timing, so that it covers several patterns of loss."""
ROUNDS = 25
"""Timings of each code. Their median is reported."""


class Block(NamedTuple):
    packets: list[bytes]
    kept: list[int]  # the numbers of the packets that are not lost


class Gf:
    name = "ferryd.gf"

    def encode(self, block: Block) -> list:
        return Encoder(block.packets).repairs(range(REPAIRS))

    def decode(self, block: Block, repairs: list) -> dict[int, bytes]:
        decoder, packets = Decoder(), {}
        for number in block.kept:
            packets[number] = block.packets[number]
            decoder.add_packet(number, packets[number])
        for repair in repairs:
            packets |= decoder.add_repair(repair)
        return packets

    def joined(self, decoded: dict[int, bytes]) -> bytes:
        return b"".join(decoded[number] for number in sorted(decoded))


class Zfec:
    """Reed-Solomon, in C. Its matrix is made once, outside the timing."""

    name = "zfec"

    def __init__(self) -> None:
        import zfec

        self._encoder = zfec.Encoder(PACKETS, PACKETS + REPAIRS)
        self._decoder = zfec.Decoder(PACKETS, PACKETS + REPAIRS)
        self._numbers = list(range(PACKETS, PACKETS + REPAIRS))

    def encode(self, block: Block) -> list:
        return self._encoder.encode(block.packets, self._numbers)

    def decode(self, block: Block, repairs: list) -> list[bytes]:
        kept = [block.packets[number] for number in block.kept]
        return self._decoder.decode(kept + repairs, block.kept + self._numbers)

    def joined(self, decoded: list[bytes]) -> bytes:
        return b"".join(decoded)


class RaptorQ:
    """RFC 6330, in Rust. It takes a block as one string, and cuts it at multiples of 8 bytes."""

    name = "raptorq"
    _SYMBOL_BYTES = PACKET_BYTES + -PACKET_BYTES % 8

    def __init__(self) -> None:
        import raptorq

        self._encoder = raptorq.Encoder.with_defaults
        self._decoder = raptorq.Decoder.with_defaults

    def encode(self, block: Block) -> list:
        encoder = self._encoder(b"".join(block.packets), self._SYMBOL_BYTES)
        return encoder.get_encoded_packets(REPAIRS)

    def decode(self, block: Block, coded: list) -> bytes:
        decoder = self._decoder(PACKETS * PACKET_BYTES, self._SYMBOL_BYTES)
        for number in [*block.kept, *range(PACKETS, len(coded))]:
            decoded = decoder.decode(coded[number])
        return decoded

    def joined(self, decoded: bytes) -> bytes:
        return decoded


def timed(work: Callable, *arguments: Sequence) -> tuple[float, list]:
    began = time.process_time()
    results = list(map(work, *arguments))
    return time.process_time() - began, results


def compare() -> str:
    """Time the codes in alternation, so that drift in the machine's speed affects all alike."""
    rng, codes = random.Random(1), (Gf(), Zfec(), RaptorQ())
    blocks = [
        Block(
            [rng.randbytes(PACKET_BYTES) for _ in range(PACKETS)],
            sorted(rng.sample(range(PACKETS), PACKETS - REPAIRS)),
        )
        for _ in range(BLOCKS)
    ]
    originals = [b"".join(block.packets) for block in blocks]
    seconds = {job: {code.name: [] for code in codes} for job in ("encode", "decode")}
    for code in codes * ROUNDS:
        encoding, coded = timed(code.encode, blocks)
        decoding, decoded = timed(code.decode, blocks, coded)
        assert list(map(code.joined, decoded)) == originals, f"{code.name} decodes wrongly"
        seconds["encode"][code.name].append(encoding)
        seconds["decode"][code.name].append(decoding)
    lines, megabytes = [], sum(map(len, originals)) / 1e6
    for job, by_code in seconds.items():
        rates = {name: megabytes / statistics.median(each) for name, each in by_code.items()}
        results = "; ".join(f"{name} {rate:.0f} MB/s" for name, rate in rates.items())
        lines.append(f"{job}: {results}; ratio to zfec {rates[Gf.name] / rates[Zfec.name]:.2f}")
    return NEW_LINE.join(lines)


def coding() -> str:
    """16 repairs for 64 packets of 1,300 bytes, and 16 losses made good, in CPU time"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # must be set before numpy loads
    return subprocess.check_output([sys.executable, __file__], env=environment, text=True).strip()


def uncoded() -> str:
    """What each datagram costs the coder on a path that needs no repair"""
    packet, numbers = bytes(PACKET_BYTES), range(200_000)

    def send() -> None:
        encoder = Encoder()
        for number in numbers:
            encoder.add(packet)
            encoder.forget(number - 100)

    def receive() -> None:
        decoder = Decoder()
        for number in numbers:
            decoder.add_packet(number, packet)
            assert number in decoder
            decoder.forget(number - MAX_RUN)

    def keep() -> None:
        kept = {}
        for number in numbers:
            kept[number] = packet
            kept.pop(number - 100, None)

    seconds = (
        min(timeit.repeat(job, timer=time.process_time, number=1)) for job in (send, receive, keep)
    )
    sent, received, kept = (each / len(numbers) * 1e6 for each in seconds)
    return (
        f"add and forget: {sent:.2f} µs; add_packet, `in` and forget: {received:.2f} µs; "
        f"a bare dict: {kept:.2f} µs"
    )


EVERY = (coding, uncoded)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""

if __name__ == "__main__":
    print(compare())
