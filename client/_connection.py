"""What all of a client's operations share: where the daemon is, and how to wait for it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.control_client import Document, ask

STORE_TIMEOUT_SECONDS = 120.0
"""How long to wait for a reply that involves the daemon's on-disk store. The wait is long because
the request may queue behind a slow disk, or behind the salvage of a damaged database."""
POLL_SECONDS = 0.2
"""The shortest pause between two retries or progress queries. A shorter one loads the daemon; a
longer one makes a progress bar lag."""
NO_ANSWER_NOTICE = "ferryd does not answer; waiting for it"
"""What a client says while it waits for the daemon to come back."""
_UNKNOWN_COMMAND = 'with "command" one of:'
"""Part of the reply with which every release of the daemon refuses a command that it lacks."""


def too_old_for(feature: str) -> FerryError:
    return FerryError(f"the running ferryd is too old for {feature}; upgrade it, and restart it")


@contextmanager
def needing(feature: str) -> Iterator[None]:
    """Explain an older daemon's refusal of a command that it lacks."""
    try:
        yield
    except FerryError as error:
        if _UNKNOWN_COMMAND in str(error):
            raise too_old_for(feature) from None
        raise


class Connection:
    def __init__(self, control: Path, notify: Callable[[str], None]) -> None:
        self.control = control
        self.warn = notify
        self._wait_notice = ""

    def note_wait(self, reason: str) -> None:
        """Say why the client waits, unless it has just said so. "" ends the wait."""
        if reason and reason != self._wait_notice:
            self.warn(reason)
        self._wait_notice = reason

    def ask(self, command: str, **arguments: object) -> Document:
        with needing(f"`ferry {command}`"):
            return ask(self.control, command, STORE_TIMEOUT_SECONDS, **arguments)

    def transfers(self, only_id: str | None, *, digests: bool = False) -> Document:
        """Fetch every page of the list of transfers, or of one send's."""
        ask_for = partial(self.ask, "transfers", id=only_id, digests=digests)
        listing = ask_for()
        after = listing.pop("next")
        while after:
            page = ask_for(after=after)
            listing["transfers"] += page["transfers"]
            after = page["next"]
        return listing
