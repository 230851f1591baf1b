"""Reads and writes credentials, and the authority's files, which all share one text format.

A file is a series of fields, each a label, a colon and base64. White space does not matter, and `#`
begins a comment. So a file survives being pasted, and two files may be joined into one.
"""

import base64
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text
from ferryd.protocol.security.keys import SECRET_BYTES, PrivateKeys
from ferryd.protocol.security.record import MAX_RECORD_BYTES, MAX_RECORDS, Record
from ferryd.protocol.security.roster import Roster
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.wire.codec import RejectedError

MAX_FILE_BYTES = 4 * MAX_RECORD_BYTES * MAX_RECORDS
"""The largest file: all the records that an authority may sign, in base64 and UTF-16."""
_KEY_LABELS = ("secret", "authority", "network")
"""The fields of 32 bytes: the owner's private secret, the authority's public key, and the network
key. Any number of fields with the label `record` may follow."""
_FIELD = re.compile(r"([a-z]+)\s*:", re.IGNORECASE)  # a field's label


@dataclass(frozen=True, slots=True)
class Contents:
    """The fields of one file. A key that it lacks is empty."""

    secret: bytes = b""
    authority: bytes = b""
    network: bytes = b""
    roster: Roster = field(default_factory=Roster)

    def encode(self, comment: str) -> bytes:
        keys = zip(_KEY_LABELS, (self.secret, self.authority, self.network), strict=True)
        fields = [*keys, *(("record", each.encoded) for each in self.roster)]
        lines = [f"{label}: {base64.b64encode(value).decode()}" for label, value in fields if value]
        return "\n".join([f"# {comment}", *lines, ""]).encode()


def read(path: Path, remedy_if_missing: str) -> Contents:
    """Read a file, and check the signatures of its records."""
    try:
        return parse(read_text(path, remedy_if_missing, MAX_FILE_BYTES))
    except ValueError as error:
        raise BadInputError(f"{path} {error}") from None


def parse(text: str) -> Contents:
    """Raises ValueError, with words that follow the file's name."""
    keys: dict[str, bytes] = {}
    records: list[tuple[int, bytes]] = []
    for line, label, value in _fields(text):
        if label == "record":
            records.append((line, value))
        elif len(value) != SECRET_BYTES:
            raise _damaged(line)
        elif keys.setdefault(label, value) != value:
            raise ValueError(f"has a second '{label}' at line {line}; it must hold one credential")
    if not keys:
        raise ValueError("is empty, or holds no credential; `ferry ca issue` makes one")
    verified = []
    for line, encoded in records:
        try:
            verified.append(Record.verified(keys.get("authority", bytes(SECRET_BYTES)), encoded))
        except RejectedError:
            raise _damaged(line) from None
    secret, authority, network = (keys.get(label, b"") for label in _KEY_LABELS)
    return Contents(secret, authority, network, Roster(verified))


def _fields(text: str) -> Iterator[tuple[int, str, bytes]]:
    """Yield each field's line number, label and value. A value may go on over several lines.
    Text before the first field is skipped, such as the end of a comment that a mailer has
    wrapped."""
    fields: list[tuple[int, str, list[str]]] = []
    has_text = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.partition("#")[0].strip()
        if label := _FIELD.match(line):
            fields.append((number, label[1].lower(), line[label.end() :].split()))
        elif fields:
            fields[-1][2].extend(line.split())
        has_text |= bool(line)
    if has_text and not fields:
        raise ValueError(
            "is not a file of `ferry ca`; a shared key, from `ferry keygen`, goes in 'key_file'"
        )
    for number, name, parts in fields:
        try:
            value = base64.b64decode("".join(parts), validate=True)
        except ValueError:
            raise _damaged(number) from None
        if name not in (*_KEY_LABELS, "record"):
            raise _damaged(number)
        yield number, name, value


def _damaged(line: int) -> ValueError:
    return ValueError(f"is damaged or cut short at line {line}; copy it again, whole")


def read_credential(path: Path) -> Credential:
    if systemd.folder("RUNTIME") and os.path.lexists(path) and not os.access(path, os.R_OK):
        raise BadInputError(
            f"the service may not read {path}; keep it in /etc/ferryd, under a name that ends in "
            ".cred, and it is given to the service's user"
        )
    return as_credential(path, read(path, "make one with `ferry ca issue`, and copy it there"))


def as_credential(path: Path, contents: Contents) -> Credential:
    if not contents.secret:
        raise BadInputError(
            f"{path} has no 'secret', so it is not a credential; if it answers a `ferry ca "
            "request`, append it to the file that the request made"
        )
    keys = PrivateKeys(contents.secret)
    if not (contents.network and any(each.keys == keys.public for each in contents.roster)):
        raise BadInputError(
            f"{path} has no certificate for its secret; copy it again, whole, or if `ferry ca "
            "request` made it, append the authority's answer"
        )
    return Credential(keys, contents.authority, contents.network, contents.roster)
