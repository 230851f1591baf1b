"""`ferry stick`: unloads and loads a removable disk that carries cargo between nodes."""

import argparse
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import BadInputError, FerryError, printable
from ferryd.daemon.common.units import format_count, format_size
from ferryd.daemon.config import node_file
from ferryd.daemon.control_client import Document
from ferryd.stick import folder
from ferryd.stick.folder import Folder

from .common.client import Daemon, find, start_hint
from .common.output import add_json_option, print_json, warn
from .files.progress import progress_display

_LEFT_BEHIND = {
    "stick_full": "the stick is full, so the rest waits for the next walk",
    "no_key": "there is no key to seal it with; `ferry transfers` says why",
}
"""Why cargo stays here, by the value of `left_behind` in the report."""
_NOTHING_LOST = "nothing is lost, since senders keep their copies"  # ends the error of a bad stick


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="where the stick is mounted")
    node_file.add_file_option(parser)
    add_json_option(parser)
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    node, top = find(arguments.config), arguments.folder
    _check_top(top)
    with start_hint(node):
        control_client.ask(node.control, "status")  # before anything is written to the stick
    try:
        with folder.opened(top) as stick, start_hint(node):
            report = _serve(node, stick)
    except BlockingIOError:
        raise FerryError(f"another `ferry stick` is using {top}") from None
    except PermissionError:
        raise FerryError(
            f"no permission to write to {top}; use sudo, or mount it as yours"
        ) from None
    except OSError as error:
        raise FerryError(f"cannot use {top}: {error.strerror}; {_NOTHING_LOST}") from None
    for line in _warnings(report, top):
        warn(f"warning: {line}")
    if arguments.json:
        print_json(report)
    else:
        print("\n".join(map(printable, _lines(report))))
    if not report["has_news"]:
        raise FerryError(f"{top} has no room at all; remove some other files from it")
    if not arguments.json:
        print("The stick may be pulled out.")


def _check_top(top: Path) -> None:
    """Catch the folders that are named by mistake, whose cargo no other stop would find."""
    try:
        os.close(os.open(top, os.O_PATH | os.O_DIRECTORY))
        is_inner = top.resolve().name == folder.FOLDER and any(top.glob("*.[Ff][Rr][Yy]"))
    except OSError as error:
        cure = "mount the stick, and name its mount point"
        raise BadInputError(f"cannot open {top}: {error.strerror}; {cure}") from None
    if is_inner:
        raise BadInputError(f"{top} is a folder within a stick; name {top.resolve().parent}")
    if top.stat().st_dev == Path("/").stat().st_dev:
        warn(f"warning: {top} is on this machine's own disk; is the stick mounted there?")


def _serve(node: Daemon, stick: Folder) -> Document:
    """Do what the daemon asks of the stick, until it sends its report."""
    with ExitStack() as stack:
        connection, next_line = stack.enter_context(
            control_client.connect(node.control, {"command": "stick"}, None)
        )
        show, failure = stack.enter_context(progress_display()), None
        while True:
            try:
                line = next_line()
            except FerryError as error:
                if not failure:
                    raise
                raise FerryError(
                    f"{error}. If it was not pulled out, check it with fsck; {_NOTHING_LOST}"
                ) from None
            if "step" in line:
                show(line["done"], line["total"] or 1, line["step"])
            elif "do" not in line:
                return line
            else:
                try:
                    reply, data = _carry_out(stick, line)
                except OSError as error:
                    reply, data = {"failed": (failure := error.strerror or str(error))}, b""
                connection.sendall(control_client.encode(reply) + data)


def _carry_out(stick: Folder, request: Document) -> tuple[Document, bytes]:
    match request["do"]:
        case "list":
            return {"names": stick.names()}, b""
        case "read":
            data, size = stick.read(request["name"], request["count"])
            return {"length": len(data), "size": size}, data
        case "write":
            return {"fits": stick.write(request["name"], request["data"])}, b""
        case "remove":
            stick.remove(request["name"])
            return {}, b""
        case "measure":
            return {"room": stick.room()}, b""
    raise FerryError("the daemon is of a later release than this command; restart it, or upgrade")


def _lines(report: Document) -> Iterator[str]:
    if stops := report["stops"]:
        yield f"This stick also calls at {', '.join(stops)}."
    came = [format_size(report["unloaded_bytes"])] if report["unloaded_bytes"] else []
    came += [format_count(report["receipts"], "receipt")] if report["receipts"] else []
    arrived = f"; {report['arrived']:,} delivered here" if report["arrived"] else ""
    yield f"Unloaded {' and '.join(came) or 'nothing'}{arrived}."
    for each in report["cargo"]:
        aboard, loaded = (format_size(each[key]) for key in ("aboard_bytes", "loaded_bytes"))
        text = f"loaded {loaded}" if each["loaded_bytes"] else "loaded nothing"
        text += f"; the stick holds {aboard}" if each["aboard_bytes"] else ""
        text += f"; {_LEFT_BEHIND[why]}" if (why := each["left_behind"]) else ""
        yield f"For {each['to']}: {text}."
    if not report["cargo"]:
        yield "No files to load; the stick takes only receipts and news."


def _warnings(report: Document, top: Path) -> Iterator[str]:
    if size := report["no_room_bytes"]:
        yield f"{format_size(size)} stays on the stick, since this node's store has no room"
    for key, noun in (("refused_files", "file"), ("refused_parcels", "parcel")):
        for reason, count in report[key].items():
            yield f"refused {format_count(count, noun)} from the stick: {reason}"
    if count := report["foreign_files"]:
        files = format_count(count, "file")
        yield f"left {files} in {top / folder.FOLDER} alone, for another network or an old key"
    if count := report["later_files"]:
        yield f"left {format_count(count, 'file')} of a later release alone; upgrade this node"
