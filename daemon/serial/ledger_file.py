"""The file in which the airtime ledger outlasts the daemon.

It holds ages, and the moment of writing by the kernel's own clock. The wall clock plays no part,
since a board without a battery starts with a wrong one.
"""

import json
import os
import time
import zlib
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ferryd.store.linux import posix

FILE_NAME = "airtime"
"""The ledger's name in `state_dir`."""
MAX_FILE_BYTES = 2_000_000
"""A longer file is taken for damaged. The longest that the ledger writes is about half of this."""
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
"""The kernel's file that has a new random text after each boot."""

Spent: TypeAlias = list[tuple[float, float]]
"""Transmissions, oldest first: the seconds since each ended, and its airtime in seconds."""


class Moment(NamedTuple):
    """A time that only compares with others of the same boot."""

    boot: str  # empty if it is not known
    seconds: float  # since that boot, with any time spent suspended


class Record(NamedTuple):
    """What the file says of one port."""

    spent: Spent
    reserved: float  # further seconds of airtime, which may be spent at any time after the writing


def read_clock() -> Moment:
    boot = ""
    with suppress(OSError):
        boot = _BOOT_ID.read_text().strip()
    return Moment(boot, time.clock_gettime(time.CLOCK_BOOTTIME))


def encode(now: Moment, records: dict[str, Record]) -> bytes:
    ports = {device: record._asdict() for device, record in records.items()}
    body = json.dumps({"version": 1, "boot": now.boot, "seconds": now.seconds, "ports": ports})
    return with_checksum(body.encode())


def with_checksum(body: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(body), body)


def decode(now: Moment, data: bytes) -> dict[str, Spent]:
    """Return what each port may have spent by `now`, or raise ValueError.

    Nobody knows how long a machine was off, so no time is taken to have passed across a reboot. A
    reserve is taken to have been spent just now.
    """
    body = data.partition(b" ")[2].removesuffix(b"\n")
    if len(data) > MAX_FILE_BYTES or data != with_checksum(body):
        raise ValueError("its checksum is wrong")
    try:
        saved = json.loads(body)
        if saved["version"] != 1:
            raise ValueError("it is of a later version")
        is_same_boot = now.boot and saved["boot"] == now.boot
        passed = max(now.seconds - _seconds(saved["seconds"]), 0.0) if is_same_boot else 0.0
        ports = {}
        for device, record in saved["ports"].items():
            spent = [(_number(age) + passed, _seconds(each)) for age, each in record["spent"]]
            spent += [(0.0, _seconds(record["reserved"]))]
            ports[device] = sorted((each for each in spent if each[1]), reverse=True)
    except (KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise ValueError("its layout is wrong") from None
    return ports


def _number(value: float) -> float:
    if not isfinite(value):
        raise ValueError("it holds a number that is not finite")
    return float(value)


def _seconds(value: float) -> float:
    if value < 0:
        raise ValueError("it holds a negative time")
    return _number(value)


def read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_FILE_BYTES + 1)


def write(path: Path, data: bytes) -> None:
    """Replace the file durably. If that fails, leave it empty, which takes no space and reads as
    damaged: an old ledger, or none, would promise airtime that has since been spent."""
    draft = path.with_name(f".{path.name}.new")
    try:
        _write_and_sync(draft, data)
        draft.replace(path)
        posix.sync_parent(path)
    except OSError:
        with suppress(OSError):
            _write_and_sync(path, b"")
            posix.sync_parent(path)
        raise


def _write_and_sync(path: Path, data: bytes) -> None:
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
    with os.fdopen(os.open(path, flags, 0o640), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
