"""Writes a run's results to the folder that `--out` names. docs/lab.md lists its files."""

import csv
import json
import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any

from ferryd.daemon import VERSION
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import keyfile
from ferryd.protocol.common.names import check_name
from ferryd.testbed.scenario.model import Node
from ferryd.testbed.trips import Trip

from .record import Record

MAX_LOG_BYTES = 64_000_000
"""Size limit of each node's log and of the key log, so that a long run cannot fill the disk."""
MAX_CAPTURE_BYTES = 256_000_000
"""Size limit of each node's pcap file, so that a busy run cannot fill the disk. It holds about
170,000 full frames."""

_MARKER = "run.json"
"""The file that lists the run's nodes and options, and is written first. A later run in the same
folder works out from it which files are old results, and removes only those."""
_STANDARD_FILES = (
    _MARKER, "summary.json", "optimum.json", "report.html",
    "flows.csv", "delays.csv", "queues.csv", "contacts.csv", "faults.csv",
)  # fmt: skip
"""The files that every complete run writes. `_claim` needs run.json to be first."""
_TRIPS = "trips.csv"
"""The table of vehicle trips, written only if a mobile (data mule) chooses its own routes."""
_KEY = "pcaps/network.key"
"""The run's network key, saved with the captures for `ferry decode`."""
_KEY_LOG = "pcaps/keys.log"
"""The run's session keys, with which `ferry decode` decrypts the captures."""
_PCAP_HEADER = struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
"""The file header of pcap-savefile(5): magic, version 2.4, two unused fields, snapshot length, and
link type Ethernet."""
_PCAP_RECORD_HEADER = struct.Struct("<IIII")
"""The header of each frame: seconds, microseconds, captured length and original length."""


@contextmanager
def writing(path: Path, record: Record, *, captures: bool) -> Iterator["Folder"]:
    """Open the results folder for one run. A failure to write in it becomes a FerryError."""
    try:
        with ExitStack() as stack:
            yield Folder(path, record, stack, captures=captures)
    except _WriteError as failed:
        raise FerryError(f"cannot write in {path} ({failed}); give --out another folder") from None


class _WriteError(Exception):
    """An OSError from the results folder, kept distinct from those of the run itself."""


class _CappedFile:
    """An output file that discards all further writes once one would exceed its size limit."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self.name = f"{path.parent.name}/{path.name}"
        self._bytes_left = max_bytes
        with _as_write_error():
            path.parent.mkdir(exist_ok=True)
            self._file: IO[bytes] = path.open("wb")

    def write(self, data: bytes) -> bool:
        """Returns whether the data was written."""
        self._bytes_left -= len(data)
        if self._bytes_left >= 0:
            with _as_write_error():
                self._file.write(data)
        return self._bytes_left >= 0

    def flush(self) -> None:
        with _as_write_error():
            self._file.flush()

    def close(self) -> None:
        with _as_write_error():
            self._file.close()


@contextmanager
def _as_write_error() -> Iterator[None]:
    """Turn an OSError into a `_WriteError`."""
    try:
        yield
    except OSError as error:
        raise _WriteError(error.strerror) from None


class Folder:
    """The results folder. Logs and captures are written during the run, and the rest after it."""

    def __init__(self, path: Path, record: Record, stack: ExitStack, *, captures: bool) -> None:
        self.path = path
        self.captures = captures  # whether `--pcap` was given
        self._record = record
        self._logs: dict[str, _CappedFile] = {}
        self._captures: dict[str, _CappedFile] = {}
        self._claim()
        for node in record.scenario.nodes:
            self._logs[node.name] = _CappedFile(path / "logs" / f"{node.name}.log", MAX_LOG_BYTES)
            stack.callback(self._logs[node.name].close)
            if captures:
                capture = _CappedFile(path / "pcaps" / f"{node.name}.pcap", MAX_CAPTURE_BYTES)
                stack.callback(capture.close)
                capture.write(_PCAP_HEADER)
                self._captures[node.name] = capture
        self._keys = {
            name: stack.enter_context(closing(_CappedFile(path / name, MAX_LOG_BYTES)))
            for name in (_KEY, _KEY_LOG) * captures
        }

    def log(self, seconds: float, node: str, line: str) -> None:
        if file := self._logs.get(node):
            self._append(seconds, file, f"{line}\n".encode())
            file.flush()  # for `tail -f`

    def capture(self, seconds: float, node: Node, stamp: float, frame: bytes) -> None:
        """Append a frame to a node's pcap file. `seconds` is scenario time, `stamp` Unix time."""
        whole, micros = divmod(round(stamp * 1e6), 1_000_000)
        header = _PCAP_RECORD_HEADER.pack(whole, micros, len(frame), len(frame))
        self._append(seconds, self._captures[node.name], header + frame)

    def network_key(self, key: bytes) -> None:
        """Save the network's pre-shared key. That is safe, as only this run uses it."""
        self._append(0, self._keys[_KEY], keyfile.encode(key))

    def key_log(self, seconds: float, lines: str) -> None:
        self._append(seconds, self._keys[_KEY_LOG], lines.encode())

    def write_text(self, name: str, text: str) -> None:
        with _as_write_error():
            (self.path / name).write_text(text, encoding="utf-8", errors="backslashreplace")

    def write_json(self, name: str, document: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(document, indent=2) + "\n")

    def write_tables(self) -> None:
        record, end = self._record, self._record.seconds
        self._write_csv(
            "flows.csv",
            ("seconds", "flow", "delivered", "bytes_per_second", "delay_mean", "delay_max"),
            (
                (start, name, int(count), count * flow.flow.size / length)
                + ((total / count, peak) if count else ("", ""))
                for name, flow in record.flows.items()
                for start, length, count, total, peak in flow.series.rows(end)
            ),
        )
        self._write_csv(
            "delays.csv",
            ("flow", "delay", "share_within"),
            (
                (name, *point)
                for name, flow in record.flows.items()
                for point in flow.delays.curve()
            ),
        )
        self._write_csv(
            "queues.csv",
            ("seconds", "node", "queue_mean", "queue_max"),
            (
                (start, name, total / length, int(peak))
                for name, node in record.nodes.items()
                for start, length, _, total, peak in node.series.rows(end)
            ),
        )
        spans = ((link.name, start, stop) for link, start, stop in record.contacts)
        self._write_csv("contacts.csv", ("link", "start", "end"), spans)
        self._write_csv("faults.csv", ("seconds", "subject", "what"), record.faults)
        if record.trip_logs:
            trips = ((v.chooser.mobile.name, *trip) for v in record.trip_logs for trip in v.trips)
            self._write_csv(_TRIPS, ("mobile", *Trip._fields), trips)

    def _write_csv(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        with _as_write_error(), (self.path / name).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(header)
            writer.writerows([round(v, 6) if type(v) is float else v for v in row] for row in rows)

    def _append(self, seconds: float, file: _CappedFile, data: bytes) -> None:
        if not file.write(data):
            self._record.warn(seconds, f"{file.name} has reached its limit, and ends early")

    def _claim(self) -> None:
        """Remove an earlier run's results, and write run.json. Raises BadInputError if this run
        would overwrite any other file."""
        scenario = self._record.scenario
        nodes = [node.name for node in scenario.nodes]
        extras = {
            "pcap": self.captures,
            "keys": self.captures,
            "trips": bool(scenario.route_choosers),
        }
        with _as_write_error():
            self.path.mkdir(parents=True, exist_ok=True)
            earlier = self._earlier_files()
            for name in _files(nodes, extras):
                if name not in earlier and os.path.lexists(self.path / name):
                    raise BadInputError(
                        f"{self.path / name} is no result of an earlier run, and would be "
                        "overwritten; give --out another folder"
                    )
            for name in earlier[1:]:  # all but run.json, which is overwritten below
                (self.path / name).unlink(missing_ok=True)
        self.write_json(
            _MARKER,
            {
                "version": 1,
                "ferryd": VERSION,
                "scenario": scenario.name,
                "backend": self._record.backend,
                "seed": scenario.seed,
                "set": scenario.changes,
                "nodes": nodes,
                **extras,
                "source": scenario.source,
            },
        )

    def _earlier_files(self) -> list[str]:
        """Return the names of the files that an earlier run wrote here, going by its run.json. The
        list is empty if run.json is missing or invalid."""
        try:
            run = json.loads((self.path / _MARKER).read_bytes())
            nodes = map(check_name, run["nodes"])
            return _files(nodes, run)
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return []


def _files(nodes: Iterable[str], extras: dict[str, bool]) -> list[str]:
    """The names of all files that a run with these nodes and optional outputs writes.

    `extras` may come from a run.json that an older ferryd wrote, and so lack `trips` and `keys`.
    """
    patterns = ["logs/{}.log"] + ["pcaps/{}.pcap"] * bool(extras["pcap"])
    names = [*_STANDARD_FILES, *[_TRIPS] * bool(extras.get("trips"))]
    names += [_KEY, _KEY_LOG] * bool(extras.get("keys"))
    return [*names, *(pattern.format(node) for node in nodes for pattern in patterns)]
