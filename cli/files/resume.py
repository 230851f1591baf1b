"""Which files a send that was cut short has got in already. A name alone does not tell."""

import hashlib
import os
from collections import Counter, defaultdict
from contextlib import suppress

from ferryd.cli.common.client import Daemon, list_transfers
from ferryd.cli.common.output import warn
from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.units import format_count
from ferryd.daemon.control_client import Document
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.parcel import display_path

from .gather import Item


def ids_by_recipient(node: Daemon, recipients: list[str], ids: list[str]) -> dict[str, str]:
    """An id that got nothing in says nothing of its recipient, and goes to any that has none."""
    chosen: dict[str, str] = {}
    unused = []
    for send in dict.fromkeys(ids):
        try:
            to = list_transfers(node, send)["transfers"][0]["to"]
        except BadInputError:
            unused.append(send)
            continue
        if not (its := next((r for r in recipients if node_id(r) == node_id(to)), None)):
            raise BadInputError(f"the send {send} was to {to}")
        if chosen.setdefault(its, send) != send:
            raise BadInputError(f"the sends {chosen[its]} and {send} were both to {to}; name one")
    others = [each for each in recipients if each not in chosen]
    if len(unused) > len(others):
        raise BadInputError(f"no send has the id {unused[-1]}; `ferry transfers` lists them")
    return chosen | dict(zip(others, unused, strict=False))


def already_in(node: Daemon, send: str, items: dict[int, Item], known: set[str]) -> dict[int, str]:
    """The id of each item whose present bytes are the latest version of its name in the send.

    Transfers whose ids are `known` belong to other items.
    """
    earlier: defaultdict[str, list[Document]] = defaultdict(list)
    for transfer in list_transfers(node, send, digests=True)["transfers"]:
        if transfer["id"] not in known and transfer["state"] not in ("cancelled", "failed"):
            earlier[transfer["name"]].append(transfer)
    names = Counter(display_path(os.fsencode(item.name)) for item in items.values())
    latest = {name: earlier[name][-count:] for name, count in names.items()}
    found, unchecked = {}, 0
    for place, item in items.items():
        versions = latest[display_path(os.fsencode(item.name))]
        if same := next((each for each in versions if _is_same(item, each)), None):
            versions.remove(same)
            found[place] = same["id"]
            unchecked += not same.get("sha256")
        elif versions:
            warn(f"{item.path} is not as it was when it was accepted, so it is sent again")
    if unchecked:
        warn(
            f"warning: {format_count(unchecked, 'file')} could be compared by name and size only, "
            "since an older ferryd took them; if any has changed, send it without --resume"
        )
    return found


def _is_same(item: Item, transfer: Document) -> bool:
    if transfer["bytes"] != item.size:
        return False
    if not (digest := transfer.get("sha256")):
        return True
    with suppress(OSError), item.path.open("rb") as file:
        return bool(hashlib.file_digest(file, "sha256").hexdigest() == digest)
    return False
