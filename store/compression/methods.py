"""The compression libraries behind one interface, each within fixed bounds on memory.

A library is imported when it is first used, so any function here may raise ImportError.
"""

import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple, Protocol

from ferryd.protocol.wire.codec import RejectedError

LZMA_DICTIONARY_BYTES = 1 << 20
"""LZMA's dictionary, which holds a whole block. Compressing then takes 13 MB, and decompressing
1 MB. The stream does not name its dictionary, so a sender cannot ask for a larger one."""
_ZSTD_LEVEL = 1  # on logs and tables it does as well as the default, 3, in two thirds of the time
_BZIP2_MAGIC = b"BZh9"  # the start of every stream at level 9, which is not sent


class Codec(IntEnum):
    """The format of a block's data. The values travel in the block's header."""

    STORED = 0
    ZSTD = 1
    DEFLATE = 2
    BZIP2 = 3
    LZMA = 4


class Speed(NamedTuple):
    """The bytes of a file that a codec handles each second."""

    compress: float
    decompress: float


BOARD_SPEEDS = {
    Codec.STORED: Speed(100e6, 100e6),
    Codec.ZSTD: Speed(25e6, 60e6),
    Codec.DEFLATE: Speed(1e6, 25e6),
    Codec.BZIP2: Speed(1e6, 4e6),
    Codec.LZMA: Speed(250e3, 8e6),
}
"""Each codec's speed on a small board, such as a Raspberry Pi Zero 2. These are estimates: about a
fifteenth of what one core of a server does with text."""


class Method(NamedTuple):
    """One way to compress a block."""

    codec: Codec
    by_columns: bool = False  # the block is first rearranged as a table
    alignment_bits: int = 0  # LZMA's `pb`: 0 suits text, and 2 suits words of four bytes


class _Encoder(Protocol):
    def compress(self, data: bytes, /) -> bytes: ...

    def flush(self) -> bytes: ...


def compress(method: Method, data: bytes, step_bytes: int) -> Iterator[bytes]:
    """Yield the output for each `step_bytes` of input, and then the rest."""
    if method.codec is Codec.STORED:
        yield data
    elif method.codec is Codec.ZSTD:
        import zstandard

        yield zstandard.ZstdCompressor(_ZSTD_LEVEL).compress(data)
    else:
        encoder, skip = _encoder(method), len(_BZIP2_MAGIC) * (method.codec is Codec.BZIP2)
        for start in range(0, len(data), step_bytes):
            output = encoder.compress(data[start : start + step_bytes])
            output += encoder.flush() if start + step_bytes >= len(data) else b""
            yield output[skip:]
            skip = max(skip - len(output), 0)


def _encoder(method: Method) -> _Encoder:
    if method.codec is Codec.DEFLATE:
        return zlib.compressobj(9, wbits=-zlib.MAX_WBITS)
    if method.codec is Codec.BZIP2:
        import bz2

        return bz2.BZ2Compressor(9)
    import lzma

    options = {"dict_size": LZMA_DICTIONARY_BYTES, "pb": method.alignment_bits}
    return lzma.LZMACompressor(lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, **options}])


def decompress(codec: int, data: bytes, max_bytes: int) -> bytes:
    """Decompress one whole stream. Raises RejectedError if it is malformed, or as soon as it has
    given more than `max_bytes`."""
    match codec:
        case Codec.STORED:
            output = data
        case Codec.ZSTD:
            output = _decompress_zstd(data, max_bytes)
        case Codec.DEFLATE:
            inflater = zlib.decompressobj(-zlib.MAX_WBITS)
            output = _drain(inflater, data, max_bytes, zlib.error)
        case Codec.BZIP2:
            import bz2

            output = _drain(bz2.BZ2Decompressor(), _BZIP2_MAGIC + data, max_bytes, OSError)
        case Codec.LZMA:
            import lzma

            filters = [{"id": lzma.FILTER_LZMA2, "dict_size": LZMA_DICTIONARY_BYTES}]
            decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
            output = _drain(decoder, data, max_bytes, lzma.LZMAError)
        case _:
            raise RejectedError
    if len(output) > max_bytes:
        raise RejectedError
    return output


class _Decoder(Protocol):
    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def _drain(decoder: _Decoder, data: bytes, max_bytes: int, error: type[Exception]) -> bytes:
    try:
        output = decoder.decompress(data, max_bytes + 1)
    except error:
        raise RejectedError from None
    if not decoder.eof or decoder.unused_data:
        raise RejectedError
    return output


def _decompress_zstd(data: bytes, max_bytes: int) -> bytes:
    """The library allocates whatever size the frame states, so that is checked first. The frame is
    then decoded straight into that buffer, and its window size costs nothing."""
    import zstandard

    try:
        if not 0 < zstandard.frame_content_size(data) <= max_bytes:
            raise RejectedError
        return zstandard.ZstdDecompressor().decompress(data)
    except zstandard.ZstdError:
        raise RejectedError from None
