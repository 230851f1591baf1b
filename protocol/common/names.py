"""Names of nodes and clusters, and the short ids that stand for them on the wire."""

import hashlib
import unicodedata
from typing import TypeAlias

NodeId: TypeAlias = bytes

ID_BYTES = 6
MAX_NAME_BYTES = 63


def check_name(text: str) -> str:
    """Return the name in its normal form, or raise ValueError.

    A valid name is safe in a log line, as a file name and as a command's argument.
    """
    name = unicodedata.normalize("NFC", text)
    if not name or not name[0].isalnum() or not all(map(_is_name_character, name)):
        raise ValueError(
            "must start with a letter or digit, and hold only those, '-', '_' and '.' (no spaces)"
        )
    if len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"must be at most {MAX_NAME_BYTES} bytes long")
    return name


def _is_name_character(character: str) -> bool:
    return character in "-_." or unicodedata.category(character)[0] in "LMN"


def node_id(name: str) -> NodeId:
    """Names that differ only in letter case are the same node."""
    return hashlib.blake2s(name.casefold().encode(), digest_size=ID_BYTES).digest()
