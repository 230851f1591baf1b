"""Dissects the files on a stick. It checks no signature, and changes nothing."""

import json
from collections.abc import Iterator
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError, printable
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.security.identity import key_fingerprint
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import transfer_text
from ferryd.protocol.wire.records import decode_records
from ferryd.stick import files, folder
from ferryd.stick.files import Header, Kind, Label

from . import _text
from ._cargo import Cargo
from ._identity import Record
from ._keys import Keys, Reason, network_keys
from ._messages import Entry
from ._parcels import TICKET_BYTES
from ._plain import Plain, plain

_KIND_NAMES = {kind.value: kind.name.lower() for kind in Kind}  # a file's printed kind


def report(top: Path, keys: Keys, *, as_json: bool, is_verbose: bool) -> None:
    """Print each file of the stick that is mounted at `top`."""
    try:
        with folder.opened(top, only_reads=True) as stick:
            described = _Reader(stick, keys).described()
            if as_json:
                print('{"version": 1, "files": [', end="")
            for number, file in enumerate(described):
                if as_json:
                    print("," * bool(number) + "\n" + json.dumps(file), end="")
                else:
                    print("\n".join(_text.stick_lines(file, is_verbose=is_verbose)))
    except BrokenPipeError:
        raise
    except OSError as error:
        problem = f"cannot read a stick's files in {top / folder.FOLDER}: {error.strerror}"
        raise BadInputError(printable(problem)) from None
    if as_json:
        print("\n]}")


class _Reader:
    def __init__(self, stick: folder.Folder, keys: Keys) -> None:
        self._stick = stick
        self._keys = {key_fingerprint(key): key for key in network_keys(keys)}
        self._names: dict[NodeId, str] = {}

    def described(self) -> Iterator[Plain]:
        """News comes first, since it names the nodes that the other files give by id."""
        labels = {name: self._label(name) for name in self._stick.names()}
        for name in sorted(labels, key=lambda name: getattr(labels[name], "kind", 0)):
            try:
                data, size = self._stick.read(name, files.MAX_FILE_BYTES)
            except OSError:
                data, size = b"", 0
            found, file = labels[name], {"name": name, "bytes": size, "sealed": None}
            try:
                yield file | (
                    self._opened(found, data) if isinstance(found, Label) else {"sealed": found}
                )
            except RejectedError:
                yield file | {"sealed": Reason.DAMAGED}

    def _label(self, name: str) -> Label | Reason:
        try:
            header = Header.read(self._stick.read(name, files.HEADER_BYTES)[0])
            if header.version != files.VERSION:
                return Reason.OTHER_VERSION
            if not (key := self._keys.get(header.key_mark)):
                return Reason.OTHER_KEY if self._keys else Reason.NO_KEY
            label = files.open_label(key, self._stick.read(name, header.label_end)[0])
        except (OSError, RejectedError):
            return Reason.DAMAGED
        self._names[label.author_id] = label.author
        return label

    def _opened(self, label: Label, data: bytes) -> Plain:
        if not (key := self._keys.get(Header.read(data).key_mark)):
            raise RejectedError
        body, layers = files.open_body(key, label, data), []
        if label.kind == Kind.NEWS:
            records, entries = files.decode_news(body)
            layers = [*map(Record.read, records), *map(Entry.read, entries)]
            names = (each.node for each in layers if isinstance(each, Record | Entry))
            self._names |= {node_id(n): n for n in names if n.isprintable()}
        elif label.is_crate:
            layers = [Cargo.read(bytes(TICKET_BYTES) + each) for each in decode_records(body)]
        return {
            "kind": _KIND_NAMES.get(label.kind, "unknown"),
            "from": label.author,
            "to": None if label.kind == Kind.NEWS else self._name_of(label.about),
            "visit": label.visit,
            "priority": str(label.cargo_class),
            "is_signed": bool(label.signature),
            "rows": [
                {"transfer": transfer_text(t), "start": a, "stop": b} for t, a, b in label.rows
            ],
            "content": [plain(each, self._name_of) for each in layers],
        }

    def _name_of(self, node: NodeId) -> str:
        return self._names.get(node) or node.hex()
