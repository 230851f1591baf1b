"""Rearranges tables in text, such as a logger's CSV, so that they compress better.

A column's values resemble each other more than a row's do. So the text is transposed, and a column
of slowly changing numbers becomes their differences. Any bytes come back exactly.

A *slab* is the piece of text that is rearranged at once. A field's *shape* is the field with each
digit made 0, and its *value* is its digits read as one integer. So 2031-05-17 and -3.25 have values
too. docs/protocol.md has the format.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from struct import Struct

from ferryd.protocol.wire.codec import Reader, RejectedError

SLAB_BYTES = 128_000
"""The text that is rearranged at once. Each field is an object meanwhile, so this bounds the memory
to about 10 MB, and the work of one step."""
MAX_COLUMNS = 255
"""The most columns, as one byte counts them. Any further fields stay in the last column."""
MAX_NUMBER_BYTES = 40
"""The longest field that has a value. A timestamp with nanoseconds and a time zone fits."""
MAX_GROWTH = 2
"""A slab's columns may take this many times its bytes. A slab that needs more is left as it is."""
HEADER = Struct("!cBI")
"""The start of a rearranged slab: its delimiter, its number of columns, and the bytes that follow.
A slab with 0 columns follows unchanged."""

_DELIMITERS = (b",", b";", b"\t", b"|", b" ")  # those that are tried, the likeliest first
_MIN_ROWS = 8
"""The fewest lines of equal width that make a table. Fewer would not repay the header."""
_SAMPLE_ROWS = 64
"""The lines, spread over a slab, from which its delimiter and width are guessed."""
_ABSENT = b"\0"  # stands for the fields that a short row lacks
_AS_TEXT, _AS_DIFFERENCES = b"t", b"d"  # the first line of a column
_LITERAL = b"="  # in a column of differences, begins a field that is given in full
_TO_SHAPE = bytes.maketrans(b"123456789", b"0" * 9)  # a table for `translate`
_NOT_DIGITS = bytes(set(range(256)) - set(b"0123456789"))  # for `translate` to delete


def is_table(text: bytes) -> bool:
    """Whether a slab looks like a table, and so is worth rearranging."""
    return _ABSENT not in text and _layout(text.split(b"\n")) is not None


def rearrange(slab: bytes) -> bytes:
    lines = slab.split(b"\n")
    if _ABSENT not in slab and (layout := _layout(lines)) and len(lines) * layout[1] <= len(slab):
        delimiter, width = layout
        rows = (line.split(delimiter, width - 1) for line in lines)
        columns = zip(*(row + [_ABSENT] * (width - len(row)) for row in rows), strict=True)
        body = b"\n".join(map(_encode_column, columns))
        if len(body) <= MAX_GROWTH * len(slab):
            return HEADER.pack(delimiter, width, len(body)) + body
    return HEADER.pack(_ABSENT, 0, len(slab)) + slab


def restore(reader: Reader, size: int) -> bytes:
    """Read one rearranged slab, which must give `size` bytes. Raises RejectedError."""
    delimiter, width, length = reader.fields(HEADER)
    if length > MAX_GROWTH * size:
        raise RejectedError
    slab = reader.take(length)
    if width:
        lines = slab.split(b"\n")
        height, excess = divmod(len(lines), width)
        if excess or len(lines) > size + width:
            raise RejectedError
        columns, room = [], MAX_GROWTH * size
        for start in range(0, len(lines), height):
            columns.append(_decode_column(lines[start], lines[start + 1 : start + height], room))
            room -= sum(map(len, columns[-1]))
        slab = b"\n".join(map(delimiter.join, zip(*columns, strict=True)))
        slab = slab.replace(delimiter + _ABSENT, b"")
    if len(slab) != size:
        raise RejectedError
    return slab


def _layout(lines: list[bytes]) -> tuple[bytes, int] | None:
    """The delimiter that gives the most lines one width, and that width. None if there is none
    for half of the lines."""
    sample = lines[:: len(lines) // _SAMPLE_ROWS + 1]
    best, most = None, max(len(sample) // 2, _MIN_ROWS - 1)
    for delimiter in _DELIMITERS:
        ((count, rows),) = Counter(line.count(delimiter) for line in sample).most_common(1)
        if count and rows > most:
            best, most = (delimiter, min(count + 1, MAX_COLUMNS)), rows
    return best


def _encode_column(fields: Sequence[bytes]) -> bytes:
    """Encode a column in whichever way a quick compressor prefers."""
    as_text = b"\n".join([_AS_TEXT, *fields])
    as_differences = b"\n".join([_AS_DIFFERENCES, *_differences(fields)])
    return min(as_text, as_differences, key=lambda column: len(zlib.compress(column, 4)))


def _shape_and_value(field: bytes) -> tuple[bytes | None, int]:
    if len(field) <= MAX_NUMBER_BYTES and (digits := field.translate(None, _NOT_DIGITS)):
        return field.translate(_TO_SHAPE), int(digits)
    return None, 0


def _differences(fields: Iterable[bytes]) -> Iterable[bytes]:
    """Yield each field as its difference from the one before, if both have the same shape."""
    last_shape, last_value = None, 0
    for field in fields:
        shape, value = _shape_and_value(field)
        yield b"%d" % (value - last_value) if shape and shape == last_shape else _LITERAL + field
        last_shape, last_value = shape, value


def _decode_column(kind: bytes, lines: list[bytes], room: int) -> list[bytes]:
    """Return a column's fields. Raises RejectedError if they take more than `room` bytes."""
    if kind == _AS_TEXT:
        return lines
    if kind != _AS_DIFFERENCES:
        raise RejectedError
    fields, template, digits, value = [], b"", 0, 0
    for line in lines:
        if line.startswith(_LITERAL):
            shape, value = _shape_and_value(field := line[1:])
            template = (shape or b"").replace(b"%", b"%%").replace(b"0", b"%c")
            digits = (shape or b"").count(b"0")
        elif digits and len(line) <= MAX_NUMBER_BYTES + 1 and line.removeprefix(b"-").isdigit():
            value += int(line)
            if value < 0 or len(text := b"%0*d" % (digits, value)) > digits:
                raise RejectedError
            field = template % tuple(text)
        else:
            raise RejectedError
        if (room := room - len(field)) < 0:
            raise RejectedError
        fields.append(field)
    return fields
