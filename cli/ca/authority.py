"""The authority's folder: its secret, and every record (certificate or revocation) it has
signed."""

import fcntl
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import credential_file
from ferryd.daemon.config.credential_file import Contents
from ferryd.daemon.config.toml_table import suggestion
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import KEY_BYTES, Subnet
from ferryd.protocol.security.keys import SECRET_BYTES, PrivateKeys, PublicKeys
from ferryd.protocol.security.record import MAX_RECORDS, Record
from ferryd.store.linux import posix

KEY_FILE = "authority.key"  # the authority's secret, and the network key
RECORDS_FILE = "records"  # holds no secret
RECORDS_COMMENT = (
    "Certificates and revocations of a ferryd network. `ferry ca tell` hands them to a node."
)
"""The first line of a file of records."""
MAX_CERTIFICATES = MAX_RECORDS * 3 // 4
"""No certificate gets a higher serial number, so that every node can still be revoked."""


def write_private(path: Path, data: bytes) -> None:
    """Replace a file whole and durably, with one that only its owner can read."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
            draft.replace(path)
            with posix.opened_folder(path.parent) as folder:
                posix.sync_rename(file.fileno(), folder, folder)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise FerryError(f"cannot write {path}: {error.strerror}") from None


def create(folder: Path) -> None:
    try:
        folder.absolute().parent.mkdir(parents=True, exist_ok=True)
        posix.make_folder(folder.absolute(), 0o700)
    except OSError as error:
        raise FerryError(f"cannot make {folder}: {error.strerror}") from None
    with _locked(folder):
        if os.path.lexists(folder / KEY_FILE):
            raise FerryError(f"{folder} has an authority already, and it is never overwritten")
        secret = os.urandom(SECRET_BYTES)
        public = Contents(authority=PrivateKeys(secret).public.signing)
        write_private(folder / RECORDS_FILE, public.encode(RECORDS_COMMENT))
        private = Contents(secret, network=os.urandom(KEY_BYTES))
        comment = "The authority of a ferryd network. Keep it secret, off the nodes, and backed up."
        write_private(folder / KEY_FILE, private.encode(comment))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            descriptor = stack.enter_context(posix.opened_folder(folder))
        except OSError as error:
            cure = "name the folder that `ferry ca init` made"
            raise BadInputError(f"cannot open {folder}: {error.strerror}; {cure}") from None
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def opened(folder: Path) -> Iterator["Authority"]:
    """Other commands wait until the block ends, so no serial number is used twice."""
    with _locked(folder):
        yield Authority(folder)


class Authority:
    def __init__(self, folder: Path) -> None:
        private = credential_file.read(folder / KEY_FILE, "make an authority with `ferry ca init`")
        public = credential_file.read(folder / RECORDS_FILE, "restore it from a backup")
        self.folder, self._network_key = folder, private.network
        self._keys = PrivateKeys(private.secret)
        if not private.network or public.authority != self._keys.public.signing:
            raise BadInputError(f"{folder} holds the files of two authorities, or damaged ones")
        self.key, self.roster = public.authority, public.roster

    def records_file(self) -> bytes:
        return Contents(authority=self.key, roster=self.roster).encode(RECORDS_COMMENT)

    def credential_file(self, name: str, secret: bytes) -> bytes:
        """Without a `secret`, it is the answer to a node that has made its own."""
        comment = f"The ferryd credential of {name}. Keep it secret, and on that node alone."
        if not secret:
            comment = f"Append this to the file that `ferry ca request` made on {name}."
        return Contents(secret, self.key, self._network_key, self.roster).encode(comment)

    def add(self, records: Iterable[Record]) -> None:
        """Save records that this authority has signed."""
        roster, before = self.roster.extended(records), self.roster
        if roster is not before:
            self.roster = roster
            write_private(self.folder / RECORDS_FILE, self.records_file())

    def certify(self, name: str, keys: PublicKeys, networks: Sequence[Subnet]) -> None:
        """Sign a certificate, which voids any earlier one of that name."""
        for record in (each for each in self.roster if each.keys == keys):
            if record.id != node_id(name) or self.roster.latest[record.id].keys != keys:
                raise BadInputError(
                    f"that key is or was {record.name}'s; make a new one with `ferry ca request`"
                )
        for other in self.roster.latest.values():
            if other.id != node_id(name) and (clash := _clash(networks, other.networks)):
                raise BadInputError(
                    f"{clash[0]} overlaps {clash[1]}, which is {other.name}'s; choose another, or "
                    f"revoke {other.name} first"
                )
        self._sign(name, keys, networks, MAX_CERTIFICATES)

    def revoke(self, name: str) -> Record:
        """Sign a revocation, unless the name is revoked already."""
        if not (latest := self.roster.latest.get(node_id(name))):
            names = [each.name for each in self.roster.latest.values()]
            raise BadInputError(
                f"{self.folder} has issued nothing for {name}; {suggestion(name, names, 'name')}"
            )
        return self._sign(latest.name, None, (), MAX_RECORDS) if latest.keys else latest

    def _sign(
        self, name: str, keys: PublicKeys | None, networks: Sequence[Subnet], limit: int
    ) -> Record:
        if (serial := max((each.serial for each in self.roster), default=0) + 1) > limit:
            raise FerryError(f"this authority has signed its {limit:,} records; make a new one")
        self.add([record := Record.issue(self._keys, serial, name, keys, networks)])
        return record


def _clash(ours: Sequence[Subnet], theirs: Sequence[Subnet]) -> tuple[str, str] | None:
    """Two routers of one site may share a subnet, but no node may send as another's address."""
    for one, other in ((one, other) for one in ours for other in theirs):
        has_host = 1 in (one.num_addresses, other.num_addresses)
        if has_host and one.version == other.version and one.overlaps(other):
            return network_text(one), network_text(other)
    return None


def network_text(network: Subnet) -> str:
    return str(network.network_address if network.num_addresses == 1 else network)
