"""The compressed form of a file: a series of blocks, each compressed on its own.

Blocks bound the memory and the output of each step, whatever a sender claims. They also let the
method change within a file. The functions here are generators, which yield after each step what it
cost, in *board seconds*: the estimated time on a small board. The store reads no clock.
"""

from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.manifest import BLOCK_FORMAT, Manifest
from ferryd.protocol.wire.parcel import MAX_FILE_BYTES

from . import columns, methods
from .columns import SLAB_BYTES
from .methods import BOARD_SPEEDS, Codec, Method

BLOCK_BYTES = 7 * SLAB_BYTES
"""The bytes of the original in each block but the last: 896 kB, which just fits one block of
bzip2. Larger blocks would compress little better."""
HEADER_BYTES = 4  # a block's method:1, and the length of its data:3
REQUEST_SECONDS = 0.25
"""The board seconds after which one store request starts no further step of compressing, or of
decompressing. More would delay the commit for which arriving chunks wait."""
FAST = (Method(Codec.ZSTD),)
"""The methods to try on a fast route."""
THOROUGH = (
    Method(Codec.BZIP2, by_columns=True),
    Method(Codec.BZIP2),
    Method(Codec.LZMA, by_columns=True),
    Method(Codec.LZMA),
    Method(Codec.LZMA, alignment_bits=2),
    Method(Codec.DEFLATE),  # its short header wins on files of under 1 kB
)
"""The methods to try on a slow route. Of two that do equally well, the earlier wins."""

_BY_COLUMNS = 0x80  # the bit of a block's first byte that says that it holds rearranged slabs
_STEP_BYTES = 64_000
"""The input that a slow codec takes in one step: about REQUEST_SECONDS of LZMA."""
_COLUMNS_SPEED = 600e3
"""The bytes a second that a small board rearranges or restores, estimated like BOARD_SPEEDS."""

T = TypeVar("T")
Steps: TypeAlias = Generator[float, None, T]
"""Work that yields the board seconds of each step, and returns its result."""


class Block(NamedTuple):
    method: Method
    data: bytes

    def encode(self) -> bytes:
        first = self.method.codec | _BY_COLUMNS * self.method.by_columns
        return bytes([first]) + len(self.data).to_bytes(HEADER_BYTES - 1) + self.data


def compress(original: bytes, candidates: Iterable[Method]) -> Steps[Block]:
    """Make the smallest block that any of the methods gives, or else one that is stored as is."""
    best, table = Block(Method(Codec.STORED), original), None
    for method in candidates:
        if method.by_columns and table is None:
            table = yield from _rearrange(original)
        if not (source := table if method.by_columns else original):
            continue
        parts, speed = [], BOARD_SPEEDS[method.codec].compress
        step_bytes = len(source) if method in FAST else _STEP_BYTES
        try:
            for part in methods.compress(method, source, step_bytes):
                parts.append(part)
                yield min(step_bytes, len(source)) / speed
        except ImportError:  # this Python was built without the library
            continue
        if len(data := b"".join(parts)) < len(best.data):
            best = Block(method, data)
    return best


def _rearrange(original: bytes) -> Steps[bytes]:
    """Return a block's rearranged slabs, or nothing if the first is no table."""
    slabs = []
    if columns.is_table(original[:SLAB_BYTES]):
        for start in range(0, len(original), SLAB_BYTES):
            slabs.append(columns.rearrange(slab := original[start : start + SLAB_BYTES]))
            yield len(slab) / _COLUMNS_SPEED
    return b"".join(slabs)


def is_plausible(manifest: Manifest, compressed_bytes: int) -> bool:
    """Whether a compressed file of this size could hold what its manifest declares."""
    least = -(-manifest.original_bytes // BLOCK_BYTES) * (HEADER_BYTES + 1)
    return (
        manifest.compression == BLOCK_FORMAT
        and least <= compressed_bytes < manifest.original_bytes <= MAX_FILE_BYTES
    )


def block_sizes(original_bytes: int) -> Iterator[int]:
    """Yield the bytes of the original that each block holds."""
    return (min(original_bytes - at, BLOCK_BYTES) for at in range(0, original_bytes, BLOCK_BYTES))


def data_bytes(header: bytes, size: int) -> int:
    """The length of the data after this header, in a block that holds `size` bytes of the original.
    Raises RejectedError."""
    if len(header) != HEADER_BYTES or not 0 < (length := int.from_bytes(header[1:])) <= size:
        raise RejectedError
    return length


def decompress(header: bytes, data: bytes, size: int) -> Steps[bytes]:
    """Return exactly `size` bytes from one block, or raise RejectedError or ImportError."""
    codec, by_columns = header[0] & ~_BY_COLUMNS, header[0] & _BY_COLUMNS
    slabs = [min(size - start, SLAB_BYTES) for start in range(0, size, SLAB_BYTES)]
    limit = columns.MAX_GROWTH * size + len(slabs) * columns.HEADER.size if by_columns else size
    output = methods.decompress(codec, data, limit)
    yield len(output) / BOARD_SPEEDS[Codec(codec)].decompress
    if by_columns:
        reader, parts = Reader(output), []
        for slab_bytes in slabs:
            parts.append(columns.restore(reader, slab_bytes))
            yield slab_bytes / _COLUMNS_SPEED
        output = b"".join(parts) + reader.rest()
    if len(output) != size:
        raise RejectedError
    return output
