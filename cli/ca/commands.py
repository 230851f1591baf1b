"""The subcommands of `ferry ca`."""

import base64
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ferryd.cli.common.client import Daemon, ask_daemon, find
from ferryd.cli.common.output import print_json, warn
from ferryd.cli.common.rows import print_rows
from ferryd.daemon.common.errors import BadInputError, FerryError, printable
from ferryd.daemon.common.units import format_count
from ferryd.daemon.config import credential_file
from ferryd.daemon.config.credential_file import Contents
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import Subnet
from ferryd.protocol.security.keys import SECRET_BYTES, PrivateKeys, PublicKeys
from ferryd.protocol.security.record import MAX_NETWORKS, Record
from ferryd.protocol.security.roster import Roster

from . import authority
from .authority import RECORDS_FILE, Authority, network_text, write_private

RECORDS_PER_REQUEST = 32
"""The most records in one request to the daemon. So many of the largest fit its longest line."""
_STANDARD_OUTPUT = Path("-")  # as a file to write


def _say(text: str) -> None:
    print(printable(text))


def init(arguments: Namespace) -> None:
    authority.create(folder := arguments.folder)
    _say(f"Made an authority in {folder}. Keep it off the nodes, and back it up.")
    issue = f"ferry ca issue {shlex.quote(str(folder))} NAME --address CIDR --out NAME.cred"
    _say(f"Next, for each node: {issue}")


def issue(arguments: Namespace) -> None:
    name, out = arguments.name, arguments.out
    replaced = issue_credential(
        arguments.folder, name, arguments.address, out, arguments.public_key
    )
    if replaced:
        warn(
            f"{name} had a credential before. Each node refuses that one once it hears of this, "
            "from the new node or by `ferry ca tell`"
        )
    if out == _STANDARD_OUTPUT:
        return
    if arguments.public_key:
        _say(f"Wrote {out}. Append it to the file that `ferry ca request` made on {name}.")
    else:
        _say(f"Wrote {out}. Move it to {name}, name it there as 'credential', and keep it secret.")


def issue_credential(
    folder: Path, name: str, networks: Sequence[Subnet], out: Path, keys: PublicKeys | None = None
) -> bool:
    """Returns whether this voids other keys of that name."""
    if len(networks := list(dict.fromkeys(networks))) > MAX_NETWORKS:
        raise BadInputError(f"a credential holds at most {MAX_NETWORKS} addresses and subnets")
    secret = b"" if keys else os.urandom(SECRET_BYTES)
    keys = keys or PrivateKeys(secret).public
    with authority.opened(folder) as signer:
        _check_replaceable(out, signer, name if secret else None)
        earlier = signer.roster.latest.get(node_id(name))
        signer.certify(name, keys, networks)
        _write(out, signer.credential_file(name, secret))
    return bool(earlier and earlier.keys not in (None, keys))


def _check_replaceable(out: Path, signer: Authority, name: str | None) -> None:
    """Refuse, before anything is signed, a file that cannot be written or must not be. One of this
    authority's may be replaced if it holds no secret, or that of `name`, which is about to be
    void."""
    if out == _STANDARD_OUTPUT:
        return
    if not os.access(out.absolute().parent, os.W_OK):
        raise FerryError(f"cannot write {out}: its folder is missing, or may not be written")
    if not os.path.lexists(out):
        return
    with suppress(BadInputError):
        old = credential_file.read(out, "") if out.is_file() else Contents()
        keys = PrivateKeys(old.secret).public if old.secret else None
        owners = {each.id for each in signer.roster if keys and each.keys == keys}
        is_ledger = out.resolve() == signer.folder.resolve() / RECORDS_FILE
        if (
            old.authority == signer.key
            and not is_ledger
            and (not keys or (name and node_id(name) in owners))
        ):
            return
    raise FerryError(f"{out} already exists, and is not overwritten; choose another name")


def _write(out: Path, data: bytes) -> None:
    if out == _STANDARD_OUTPUT:
        sys.stdout.buffer.write(data)
    else:
        write_private(out, data)


def request(arguments: Namespace) -> None:
    if os.path.lexists(file := arguments.file):
        if not (secret := credential_file.read(file, "remove that link").secret):
            raise FerryError(f"{file} already exists, and is not overwritten; choose another name")
    else:
        secret = os.urandom(SECRET_BYTES)
        write_private(file, Contents(secret).encode("A ferryd credential. Keep it on this node."))
    warn(f"the secret is in {file}; give this public key to `ferry ca issue --public-key`")
    print(base64.b64encode(PrivateKeys(secret).public.encode()).decode())


def revoke(arguments: Namespace) -> None:
    folder, out = arguments.folder, arguments.out
    with authority.opened(folder) as signer:
        if out:
            _check_replaceable(out, signer, None)
            record = signer.revoke(arguments.name)
            _write(out, signer.records_file())
            if out != _STANDARD_OUTPUT:
                _say(f"Revoked {record.name}. No node knows yet: `ferry ca tell {out}` on one.")
            return
        node = find(arguments.config)
        with suppress(FerryError):  # a folder that was restored from a backup lacks the latest
            signer.add(_records_of(node, signer.key))
        record = signer.revoke(arguments.name)
        try:
            _hand_over(node, signer.key, signer.roster)
        except FerryError as error:
            raise FerryError(
                f"{folder} has revoked {record.name}, but no node knows: {error}. Repeat this "
                "command, or use --out"
            ) from None
    if record.id == node_id(node.name):
        warn(
            f"warning: {record.name} is the node on this machine; `ferry ca issue` lets it back in"
        )
    _say(
        f"Revoked {record.name}. {node.name} has the word, and links, vehicles and sticks carry it "
        "on. `ferry status` shows who has heard."
    )


def tell(arguments: Namespace) -> None:
    node, contents = find(arguments.config), _read_source(arguments.source)
    count = _hand_over(node, contents.authority, contents.roster)
    _say(f"{node.name} has taken {format_count(count, 'new record')}, and passes them on.")


def _read_source(source: Path) -> Contents:
    file = source / RECORDS_FILE if source.is_dir() else source
    return credential_file.read(file, "name an authority's folder, or a file that it wrote")


def _records_of(node: Daemon, key: bytes) -> list[Record]:
    reply = ask_daemon(node, "records")
    if base64.b64decode(reply["authority"]) != key:
        raise BadInputError(f"the credential of {node.name} is from another authority")
    return [Record.verified(key, base64.b64decode(each)) for each in reply["records"]]


def _hand_over(node: Daemon, key: bytes, roster: Roster) -> int:
    """Give a node the records that it lacks, and return how many. It always gets one request, whose
    answer shows that it has saved what it knows."""
    known = Roster(_records_of(node, key))
    new = [base64.b64encode(e.encoded).decode() for e in roster if e.encoded not in known][::-1]
    for at in range(0, len(new) or 1, RECORDS_PER_REQUEST):
        ask_daemon(node, "records", add=new[at : at + RECORDS_PER_REQUEST])
    return len(new)


def list_records(arguments: Namespace) -> None:
    roster = _read_source(arguments.source).roster
    rows = [
        {
            "serial": each.serial,
            "name": each.name,
            "state": _state(roster, each),
            "addresses": list(map(network_text, each.networks)),
        }
        for each in roster
    ]
    if arguments.json:
        print_json({"version": 1, "records": rows})
        return
    cells = [
        (str(e.serial), e.name, _state(roster, e), " ".join(map(network_text, e.networks)))
        for e in roster
    ]
    print_rows(("Record", "Name", "State", "Addresses and subnets"), cells)


def _state(roster: Roster, record: Record) -> str:
    if not record.keys:
        return "revocation"
    return "valid" if roster.latest[record.id] is record else "void"
