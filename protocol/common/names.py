"""Names of nodes and clusters, and the short ids that stand for them on the wire."""

import hashlib
import unicodedata
from typing import TypeAlias

NodeId: TypeAlias = bytes
"""A node's id on the wire: a hash of its name."""

ID_BYTES = 6
"""The length of a node id. It is short because every packet carries two ids; at 48 bits, a
collision among a few thousand names is still very unlikely."""
MAX_NAME_BYTES = 63
"""The longest node or cluster name, in UTF-8 bytes. DNS labels have the same limit. A handshake
datagram with such a name must fit the smallest MTU."""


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
    """Hash a name to its id. Names that differ only in letter case are the same node."""
    return hashlib.blake2s(name.casefold().encode(), digest_size=ID_BYTES).digest()
