"""The compressed form of a file: what it saves, and what its reader refuses."""

import bz2
import lzma
import sys
import zlib

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.store.compression import blocks, columns, methods
from ferryd.store.compression.blocks import BLOCK_BYTES, FAST, THOROUGH, Block
from ferryd.store.compression.methods import Codec, Method
from fuzz.harness import allocates_under
from support import contents
from support.compression import compressed, decompressed, finished


def name_of(each):
    return getattr(each, "__name__", None) or "-".join(map(str, (each.codec.name, *each[1:])))


@pytest.mark.parametrize("method", FAST + THOROUGH, ids=name_of)
def test_each_method_gives_back_a_whole_block_exactly(method):
    original = contents.logger_csv(BLOCK_BYTES)
    block = compressed(original, [method])
    assert (block[0], len(block) < BLOCK_BYTES / 4) == (Block(method, b"").encode()[0], True)
    assert decompressed(block, BLOCK_BYTES) == original


@pytest.mark.parametrize("make", contents.COMPRESSIBLE, ids=name_of)
@pytest.mark.parametrize("size", [2000, 100_000])
def test_the_thorough_methods_are_never_worse_than_bzip2_or_xz(make, size):
    original = make(size)
    assert len(compressed(original)) <= min(
        len(bz2.compress(original)), len(lzma.compress(original))
    )


@pytest.mark.parametrize("make", [contents.logger_csv, contents.noisy_csv], ids=name_of)
def test_a_table_takes_under_three_quarters_of_what_bzip2_gives(make):
    original = make(100_000)
    assert len(compressed(original)) < 0.75 * len(bz2.compress(original))


def test_a_block_that_does_not_compress_is_stored():
    original = contents.noise(5000)
    assert compressed(original) == b"\0\x00\x13\x88" + original


def test_a_sender_whose_python_lacks_a_library_uses_the_others(monkeypatch):
    monkeypatch.setitem(sys.modules, "bz2", None)
    assert compressed(contents.prose(50_000))[0] == Codec.LZMA


def test_no_step_of_the_thorough_methods_is_much_longer_than_a_request_may_be():
    steps = list(blocks.compress(contents.logger_csv(BLOCK_BYTES), THOROUGH))
    assert max(steps) < 1.1 * blocks.REQUEST_SECONDS


# Tables

_FIELDS = st.one_of(
    st.integers(-1200, 1200).map(lambda n: b"%d" % n),
    st.integers(0, 1200).map(lambda n: b"%05.1f%%" % (n / 10)),
    st.sampled_from(
        [b"", b"=", b"=1", b"-", b"t", b"d", b'"a,b"', b"\r", b"%c", b"9" * 41, b"\xff"]
    ),
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.lists(_FIELDS, max_size=5), max_size=12), st.sampled_from([b",", b"\t", b" "]))
def test_a_table_with_any_odd_rows_comes_back_exactly(odd_rows, delimiter):
    rows = [[b"%d" % (995 + n), b"%04.1f%%" % (n / 2), b"x"] for n in range(30)]
    for n, row in enumerate(odd_rows):
        rows.insert(3 * n, row)
    text = b"\n".join(map(delimiter.join, rows))
    slab = columns.rearrange(text)
    assert slab[:2] == delimiter + b"\3"
    assert columns.restore(Reader(slab), len(text)) == text


@pytest.mark.parametrize(
    "text",
    [b"a,b\n" * 20 + b"a,\0\n", b"," * 300 + b"\n", (b"1," * 300 + b"\n") * 20, b"\n" * 99, b"x"],
    ids=["a zero byte", "one row", "over 255 columns", "empty rows", "one byte"],
)
def test_text_at_the_limits_of_a_table_comes_back_exactly(text):
    assert columns.restore(Reader(columns.rearrange(text)), len(text)) == text


def test_a_table_in_the_documented_format_is_read():
    body = b"d\n=at\n=09:58\n1\n41\n=\nt\nlevel\n-1.5\n\n2;3\n\0"
    text = b"at;level\n09:58;-1.5\n09:59;\n10:00;2;3\n"
    assert columns.restore(Reader(b";\2" + len(body).to_bytes(4) + body), len(text)) == text


@pytest.mark.parametrize(
    "body",
    [b"d\n1\n1", b"d\n=9\n1", b"d\n=0\n-1", b"d\n=1\n+1", b"d\n=x\n0", b"x\n1\n2", b"t\n1\n22"],
    ids=["no start", "overflow", "negative", "no number", "no digits", "no kind", "too long"],
)
def test_a_malformed_table_is_refused(body):
    with pytest.raises(RejectedError):
        columns.restore(Reader(columns.HEADER.pack(b",", 1, len(body)) + body), 3)


def test_a_table_of_long_numbers_cannot_grow_beyond_its_slab():
    body = b"d\n=" + b"1" * 40 + b"\n0" * 120_000
    with allocates_under(5_000_000), pytest.raises(RejectedError):
        columns.restore(Reader(columns.HEADER.pack(b",", 1, len(body)) + body), columns.SLAB_BYTES)


# Bombs


def bomb(codec):
    """A stream that holds 50 MB."""
    return b"".join(methods.compress(Method(codec), bytes(50_000_000), 1 << 24))


@pytest.mark.parametrize("codec", [Codec.ZSTD, Codec.DEFLATE, Codec.BZIP2, Codec.LZMA])
def test_a_block_that_holds_more_than_it_declares_is_refused_in_little_memory(codec):
    data = bomb(codec)
    for by_columns in (False, True):
        with allocates_under(8_000_000), pytest.raises(RejectedError):
            decompressed(Block(Method(codec, by_columns), data).encode(), BLOCK_BYTES)


def test_a_zstd_frame_that_hides_its_size_is_refused():
    data = zstandard.ZstdCompressor(write_content_size=False).compress(bytes(1000))
    with pytest.raises(RejectedError):
        decompressed(Block(Method(Codec.ZSTD), data).encode(), 1000)


@pytest.mark.parametrize("method", FAST + THOROUGH, ids=name_of)
def test_a_block_that_is_cut_short_or_holds_too_little_is_refused(method):
    original = contents.logger_csv(5000)
    data = finished(blocks.compress(original, [method])).data
    for block, size in ((Block(method, data[:-1]), 5000), (Block(method, data), 5001)):
        with pytest.raises(RejectedError):
            decompressed(block.encode(), size)


def test_a_block_of_an_unknown_codec_is_refused():
    with pytest.raises(RejectedError):
        decompressed(b"\x09\0\0\x0b" + zlib.compress(bytes(50))[:11], 50)
