"""A report: the message with which a replica answers an update's check, and the topics of both."""

import re
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.mail import MAX_MESSAGE_BYTES, UPDATE_PREFIX

from .entry import SHORT_HASH_BYTES
from .update import MAX_STAMP

REPORT_PREFIX = "$synced/"
"""The start of the topic on which a source gets its reports. The source's id follows."""
REPORT_LIFETIME_SECONDS = 2 * 365 * 86400
"""How long a report waits for a source that never runs again. It outlasts any round trip."""
MAX_TROUBLE_BYTES = 1000
"""The longest text in a report. It names one file and one cause."""
MAX_ROWS = (MAX_MESSAGE_BYTES - 2 * MAX_TROUBLE_BYTES) // (2 * SHORT_HASH_BYTES)
"""The most files in one report, about 87,000: as many as fit in a message."""
_TOPIC_CHARACTERS = 40  # of a folder's name in its topic; they fit beside the longest node name
_FIELDS = Struct("!BQQH")  # a `Finding`, the two stamps, the length of the text


class Finding(IntEnum):
    AGREES = 0  # the indexes agree; the rows are the files that the replica lacks all the same
    DIFFERS = 1  # the indexes differ; the rows are all the files that the replica has
    BLOCKED = 2  # the replica cannot be written, and the update waits there


class Report(NamedTuple):
    finding: Finding
    stamp: int  # of the update that this answers
    latest_stamp: int  # of the newest update that the replica has applied, from any source
    trouble: str = ""
    # The hash of each file's path, in order. With DIFFERS, the start of its digest follows.
    rows: tuple[bytes, ...] = ()

    def encode(self) -> bytes:
        text = self.trouble.encode(errors="backslashreplace")[:MAX_TROUBLE_BYTES]
        fields = _FIELDS.pack(self.finding, self.stamp, self.latest_stamp, len(text))
        return fields + text + b"".join(self.rows[:MAX_ROWS])

    @classmethod
    def decode(cls, body: bytes) -> "Report":
        reader = Reader(body)
        finding, stamp, latest_stamp, length = reader.fields(_FIELDS)
        text, rest = reader.take(length).decode(errors="replace"), reader.rest()
        size = SHORT_HASH_BYTES * (2 if finding == Finding.DIFFERS else 1)
        if finding > Finding.BLOCKED or len(rest) % size or max(stamp, latest_stamp) > MAX_STAMP:
            raise RejectedError
        rows = tuple(rest[at : at + size] for at in range(0, len(rest), size))
        return cls(Finding(finding), stamp, latest_stamp, text, rows)


def update_topic(sender: str, folder: bytes) -> str:
    """The topic of a folder's updates. It only keeps them in order, and labels them for people."""
    label = re.sub(r"[^\w.-]", "_", folder.decode(errors="replace"))
    return f"{UPDATE_PREFIX}{sender}/{label[:_TOPIC_CHARACTERS]}"


def report_topic(source: bytes) -> str:
    return REPORT_PREFIX + source.hex()
