"""A fuzz target for the receiver of compressed files: their blocks, tables and declared sizes."""

from contextlib import closing

from ferryd.protocol.wire.codec import Reader
from ferryd.store.compression import blocks, columns, methods
from ferryd.store.compression.methods import Codec, Method
from support import contents
from support.compression import chunks_of, compressed
from support.stores import StoreNode

from . import mutate

_FILES = 60


def _with_damaged_table(rng, original):
    """A block whose codec finds nothing wrong, so that the damage reaches the table's parser."""
    table = columns.rearrange(original)
    assert columns.restore(Reader(table), len(original)) == original
    delimiter, width, _ = columns.HEADER.unpack_from(table)
    lines = table[columns.HEADER.size :].split(b"\n")
    for _ in range(rng.randrange(4)):
        lines[rng.randrange(len(lines))] = (
            rng.choice((b"", b"=")) + rng.choice(mutate.WORDS).encode()
        )
    body = b"\n".join(lines)
    table = columns.HEADER.pack(
        delimiter, rng.choice((width, width, rng.randrange(256))), len(body)
    )
    table = mutate.of_bytes(rng, table + body) if rng.random() < 0.3 else table + body
    method = Method(Codec.DEFLATE, by_columns=True)
    return blocks.Block(method, b"".join(methods.compress(method, table or b"?", 1 << 20))).encode()


def compressed_files(rng, folder):
    """Each file is either delivered with its true content, or leaves nothing behind."""
    originals = {}
    with closing(StoreNode(folder, "east")) as east:
        for number in range(_FILES):
            original = rng.choice(contents.COMPRESSIBLE)(rng.randint(300, 20_000), rng.random())
            if rng.random() < 0.3:
                original = mutate.of_bytes(rng, original) or b"?"
            data, claims = compressed(original, [rng.choice(blocks.FAST + blocks.THOROUGH)]), {}
            match rng.randrange(5):
                case 0:
                    data = mutate.of_bytes(rng, data, rng.choice((4, 24, None)))
                case 1 | 2:
                    data = _with_damaged_table(rng, original)
                case 3:
                    claims["original_bytes"] = mutate.number(rng, 8, near=len(original))
                    claims["compression"] = rng.choice((1, 1, 1, 2, 255))
            originals[f"west/{number}"] = original
            result = east.receive(*chunks_of(data, original, b"%d" % number, **claims))
            assert not result.has_failed
        assert east.inbox().items() <= originals.items()
        assert east.inbox()
        assert not list((folder / "store/incoming").iterdir())
    return _FILES
