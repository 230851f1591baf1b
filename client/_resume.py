"""`ferry send --resume`: finds the files that the daemon accepted before a send was interrupted.

A *send* is the files of one `ferry send` for one recipient, and a *transfer* is one of those files.
A file may have changed since it was accepted, so sizes and SHA-256 digests are compared as well as
names.
"""

import hashlib
import os
from collections import Counter, defaultdict
from contextlib import suppress

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_count
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.parcel import display_path

from ._connection import Connection
from ._file_set import LocalFile


def ids_by_recipient(
    connection: Connection, recipients: list[str], ids: list[str]
) -> dict[str, str]:
    """Map recipients to the send ids given with `--resume`.

    A send with no accepted file has no recorded recipient, so its id goes to any recipient that has
    no id yet.
    """
    chosen: dict[str, str] = {}
    unused = []
    for send in dict.fromkeys(ids):
        try:
            to = connection.transfers(send)["transfers"][0]["to"]
        except BadInputError:
            unused.append(send)
            continue
        if not (recipient := next((r for r in recipients if node_id(r) == node_id(to)), None)):
            raise BadInputError(f"the send {send} was to {to}")
        if chosen.setdefault(recipient, send) != send:
            raise BadInputError(
                f"the sends {chosen[recipient]} and {send} were both to {to}; name one"
            )
    others = [each for each in recipients if each not in chosen]
    if len(unused) > len(others):
        raise BadInputError(f"no send has the id {unused[-1]}; `ferry transfers` lists them")
    return chosen | dict(zip(others, unused, strict=False))


def already_accepted(
    connection: Connection, send: str, items: dict[int, LocalFile], known: set[str]
) -> dict[int, str]:
    """Map the index of each file in `items` that the send already holds to its transfer id.

    A file counts only if its content matches the last transfer of that name in the send (or one of
    the last n, if n files share the name). Transfers whose ids are in `known` belong to other
    files, and are ignored.
    """
    earlier: defaultdict[str, list[Document]] = defaultdict(list)
    for transfer in connection.transfers(send, digests=True)["transfers"]:
        if transfer["id"] not in known and transfer["state"] not in ("cancelled", "failed"):
            earlier[transfer["name"]].append(transfer)
    names = Counter(display_path(os.fsencode(item.name)) for item in items.values())
    latest = {name: earlier[name][-count:] for name, count in names.items()}
    found, unchecked = {}, 0
    for index, item in items.items():
        versions = latest[display_path(os.fsencode(item.name))]
        if same := next((each for each in versions if _is_same(item, each)), None):
            versions.remove(same)
            found[index] = same["id"]
            unchecked += not same.get("sha256")
        elif versions:
            connection.warn(
                f"{item.label} is not as it was when it was accepted, so it is sent again"
            )
    if unchecked:
        connection.warn(
            f"warning: {format_count(unchecked, 'file')} could be compared by name and size only, "
            "since an older ferryd took them; if any has changed, send it without --resume"
        )
    return found


def _is_same(item: LocalFile, transfer: Document) -> bool:
    """Compare a file with a transfer by size, and by SHA-256 if the daemon recorded a digest."""
    if transfer["bytes"] != item.size:
        return False
    if not (digest := transfer.get("sha256")):
        return True
    with suppress(OSError), item.path.open("rb") as file:
        return bool(hashlib.file_digest(file, "sha256").hexdigest() == digest)
    return False
