"""What the commands that talk to a daemon share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ferryd.daemon.config import DEFAULT_FILE, Config
from ferryd.daemon.control import Document, NotRunningError, ask
from ferryd.daemon.errors import FerryError

STORE_PATIENCE_SECONDS = 120.0
"""A question to the store may have to wait for a slow disk, or even for a salvage."""


@contextmanager
def running(node: Config) -> Iterator[None]:
    """Adds the cure to the news that the node is not."""
    try:
        yield
    except NotRunningError as error:
        cure = f"start it with `ferryd -c {node.file}`"
        if str(node.file) == DEFAULT_FILE and Path("/etc/systemd/system/ferryd.service").exists():
            cure = "start it with `systemctl start ferryd`; `journalctl -u ferryd` has its log"
        raise FerryError(f"{error}; {cure}") from None


def list_transfers(node: Config, chosen: str | None) -> Document:
    """The daemon hands them out in pages."""
    listing = ask(node.control, "transfers", STORE_PATIENCE_SECONDS, id=chosen)
    after = listing.pop("next")
    while after:
        page = ask(node.control, "transfers", STORE_PATIENCE_SECONDS, id=chosen, after=after)
        listing["transfers"] += page["transfers"]
        after = page["next"]
    return listing
