"""What the commands that talk to a daemon share."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import node_file
from ferryd.daemon.control_client import Document, NotRunningError, ask

from .output import warn

STORE_TIMEOUT_SECONDS = 120.0
"""A question to the store may have to wait for a slow disk, or even for a salvage."""


class Daemon(NamedTuple):
    file: Path
    control: Path
    name: str
    state_dir: Path
    chooses_routes: bool


def find(file: Path) -> Daemon:
    """A mistake in its file must not cut off a daemon that runs on with its old settings."""
    try:
        node = node_file.load(file)
    except BadInputError as mistake:
        with suppress(FerryError):
            status = ask(control := node_file.control_despite_mistakes(file), "status")
            if status.get("file") == str(file.resolve()):
                warn(f"warning: the node runs with its old settings; {mistake}")
                has_routes = "route" in (status["mobility"] or {})
                return Daemon(file, control, status["name"], Path(status["state_dir"]), has_routes)
        raise
    settings = node.settings
    return Daemon(file, node.control, settings.name, node.state_dir, bool(settings.itinerary))


@contextmanager
def running(node: Daemon) -> Iterator[None]:
    """Adds the cure to the news that the node is not."""
    try:
        yield
    except NotRunningError as error:
        cure = f"start it with `ferryd -c {node.file}`"
        if (
            str(node.file) == node_file.DEFAULT_FILE
            and Path("/etc/systemd/system/ferryd.service").exists()
        ):
            cure = "start it with `systemctl start ferryd`; `journalctl -u ferryd` has its log"
        raise FerryError(f"{error}; {cure}") from None


def list_transfers(node: Daemon, chosen: str | None, *, digests: bool = False) -> Document:
    """The daemon hands them out in pages."""
    ask_for = partial(ask, node.control, "transfers", STORE_TIMEOUT_SECONDS, digests=digests)
    listing = ask_for(id=chosen)
    after = listing.pop("next")
    while after:
        page = ask_for(id=chosen, after=after)
        listing["transfers"] += page["transfers"]
        after = page["next"]
    return listing
