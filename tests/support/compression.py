"""Makes and reads the compressed form of files, as a sender and a receiver would."""

import hashlib
import random

from ferryd.protocol.common.names import node_id
from ferryd.protocol.store_api import RouteSpeed
from ferryd.protocol.wire.manifest import BLOCK_FORMAT, Manifest
from ferryd.protocol.wire.parcel import CHUNK_BYTES, Parcel, ParcelKind, chunk_count
from ferryd.store.compression import blocks

SLOW, BRISK = RouteSpeed(900, 900), RouteSpeed(500_000, 500_000)
"""Routes on which files are compressed thoroughly, and quickly."""

_rng = random.Random(0)


def finished(steps):
    """Run work that yields between its steps, and return its result."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def compressed(original, methods=blocks.THOROUGH):
    starts = range(0, len(original), blocks.BLOCK_BYTES)
    parts = (original[start : start + blocks.BLOCK_BYTES] for start in starts)
    return b"".join(finished(blocks.compress(part, methods)).encode() for part in parts)


def decompressed(block, size):
    """The original of one block."""
    header, data = block[: blocks.HEADER_BYTES], block[blocks.HEADER_BYTES :]
    assert blocks.data_bytes(header, size) == len(data)
    return finished(blocks.decompress(header, data, size))


def chunks_of(data, original, name=b"log.csv", **claims):
    """The chunks from west to east of a file that travels as `data`, and claims to be `original`.
    `claims` replaces fields of the manifest."""
    fields = {"compression": BLOCK_FORMAT, "original_bytes": len(original)} | claims
    manifest = Manifest("west", name, hashlib.sha256(original).digest(), 0, **fields).encode()
    ends = (node_id("east"), node_id("west"), _rng.randbytes(12))
    parts = (data[n * CHUNK_BYTES :][:CHUNK_BYTES] for n in range(chunk_count(len(data))))
    return [
        Parcel.make(ParcelKind.CHUNK, *ends, n, len(data), part if n else manifest + part)
        for n, part in enumerate(parts)
    ]
