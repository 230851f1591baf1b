"""Reads the text files that users write, whatever their Unicode encoding and line endings."""

import codecs
from pathlib import Path

from .errors import BadInputError

MAX_FILE_BYTES = 1_000_000
"""The default limit on a file's size. It is ample for a configuration file, and keeps a wrong path,
such as a disk image, from filling memory."""
_BLOCK_BYTES = 1 << 16
"""The size of each read. Reading in blocks avoids allocating the whole limit for a small file."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""Each byte order mark with its encoding. UTF-32 must be tried first, because its little-endian
mark begins with the little-endian mark of UTF-16."""


def read_text(path: Path, remedy_if_missing: str, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Read a file in UTF-8, UTF-16 or UTF-32, and turn its line endings into newlines."""
    try:
        with path.open("rb") as file:
            raw = bytearray()
            while len(raw) <= max_bytes and (block := file.read(_BLOCK_BYTES)):
                raw += block
    except FileNotFoundError:
        raise BadInputError(f"{path} does not exist; {remedy_if_missing}") from None
    except IsADirectoryError:
        raise BadInputError(f"{path} is a folder, not a file") from None
    except PermissionError:
        raise BadInputError(f"no permission to read {path}; run as its owner or root") from None
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise BadInputError(f"{path} is larger than {max_bytes} bytes; is it the right file?")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytearray) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a byte order mark, one zero in the first two bytes suggests ASCII text in UTF-16.
    if len(raw) >= 2 and raw[:2].count(0) == 1:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8"
