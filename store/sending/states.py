"""The states of an outgoing transfer."""

from enum import StrEnum


class State(StrEnum):
    """The values appear in the database and in `ferry transfers --json`."""

    WAITING = "waiting"  # no other node has stored any of the file's chunks yet
    UNDERWAY = "underway"
    DELIVERED = "delivered"
    CANCELLED = "cancelled"
    FAILED = "failed"


IS_OPEN = f"state IN ('{State.WAITING}', '{State.UNDERWAY}')"
"""SQL condition for the rows of `outgoing` whose transfers have not ended."""
TRAVELLING_SIZE = "coalesce(compressed_size, size)"
"""SQL for the size of the form in which an outgoing file travels. Its chunks are parts of that."""
DAMAGED = "its copy in the store is damaged or missing"
"""The reason recorded for a transfer that fails because its copy cannot be read back intact."""
EXPIRED = "its lifetime ran out before a receipt came"
"""The reason recorded for mail that is cancelled by its lifetime."""
