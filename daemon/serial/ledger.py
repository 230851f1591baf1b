"""The airtime ledger, which makes a duty cycle hold across restarts, crashes and reboots.

The node keeps to the duty cycle while it runs. The ledger only tells the next node what this one
has spent. No frame is sent until the file covers it, so the file holds a *reserve* beyond what has
been spent, and is written again whenever that runs low.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ferryd.daemon.telemetry.log import log
from ferryd.protocol.serial.duty_cycle import HOUR, MARGIN_SECONDS

from . import ledger_file
from .ledger_file import Moment, Record, Spent

KEPT_SECONDS = HOUR + MARGIN_SECONDS
"""The age in seconds at which an entry is dropped, since the node no longer counts it."""
QUANTA_PER_ALLOWANCE = 32
"""The file is written about once for each such part of an hour's allowance. More would wear an SD
card, and fewer would make each crash cost more airtime."""
ENTRY_SECONDS = 10.0
"""Frames within one such period share an entry, which has the time of the last. So a port has
about 370 entries, and a restart delays the return of airtime by at most this many seconds."""
MAX_ACCOUNTS = 64
"""The most ports in the file. It is twice the most links, so that removed ones can age out."""


@dataclass(slots=True)
class _Account:
    """One port's airtime, in seconds. Times are the seconds of a `Moment`."""

    entries: deque[tuple[float, float]] = field(default_factory=deque)  # end, airtime
    total: float = 0.0  # all that this daemon has spent
    covered: float = 0.0  # the `total` that the file allows for
    wanted: float = 0.0  # the `total` that the next file is to allow for
    longest_frame: float = 0.0

    def add(self, end: float, airtime: float) -> None:
        if self.entries and end // ENTRY_SECONDS <= self.entries[-1][0] // ENTRY_SECONDS:
            last_end, earlier = self.entries.pop()
            end, airtime = max(end, last_end), airtime + earlier
        self.entries.append((end, airtime))

    def spent(self, now: float) -> Spent:
        while self.entries and self.entries[0][0] <= now - KEPT_SECONDS:
            self.entries.popleft()
        return [(now - end, airtime) for end, airtime in self.entries]


class SavedLedger:
    def __init__(
        self, folder: Path | None, clock: Callable[[], Moment] = ledger_file.read_clock
    ) -> None:
        """`folder` is the state folder, or None if this daemon cannot use it. The file is read when
        a port first needs it."""
        self.trouble: str | None = None  # why airtime is not being saved
        self._path = folder and folder / ledger_file.FILE_NAME
        self._clock = clock
        self._accounts: dict[str, _Account] = {}
        self._is_loaded = False
        self._unknown_until: float | None = None  # airtime before this time is not on record
        self._on_saved: Callable[[], None] = lambda: None
        self._writer = ThreadPoolExecutor(1, "airtime")
        self._is_saving = False

    def call_when_saved(self, callback: Callable[[], None]) -> None:
        self._on_saved = callback

    def recall(self, device: str, duty_cycle: float) -> Spent:
        """Return what earlier daemons have spent on a port. If that is not known, assume that they
        spent the last hour's allowance evenly."""
        now = self._load()
        if device not in self._accounts and self._unknown_until is not None and duty_cycle < 1:
            why = "is damaged" if self._path else "needs a usable 'state_dir'"
            log.warning(
                "the record of airtime %s, so %s is taken to have used up the last hour's; it "
                "comes back over the next hour",
                why,
                device,
            )
            account = self._accounts[device] = _Account()
            for step in reversed(range(round(HOUR / ENTRY_SECONDS))):
                account.add(self._unknown_until - step * ENTRY_SECONDS, duty_cycle * ENTRY_SECONDS)
        spent = self._accounts.get(device, _Account()).spent(now.seconds)
        return [(max(age, 0.0), airtime) for age, airtime in spent]

    def spend(self, device: str, duty_cycle: float, airtime: float) -> bool:
        """Enter a frame that is about to be sent. Returns False if it must wait until the file has
        been saved; then ask again."""
        if not self._path:
            return True
        account = self._accounts.setdefault(device, _Account())
        account.longest_frame = max(account.longest_frame, airtime)
        if is_covered := account.total + airtime <= account.covered:
            self.note(device, airtime)
        # The reserve is topped up while it still covers a frame, so that frames seldom wait.
        if account.covered - account.total < account.longest_frame and not self._is_saving:
            quantum = duty_cycle * HOUR / QUANTA_PER_ALLOWANCE
            account.wanted = account.total + account.longest_frame + quantum
            self._save_in_background(self._path)
        return is_covered

    def note(self, device: str, airtime: float) -> None:
        """Enter a frame that the file need not cover yet, because `close` comes before it goes."""
        account = self._accounts.setdefault(device, _Account())
        account.total += airtime
        account.add(self._clock().seconds + airtime, airtime)

    def close(self) -> None:
        """Save exactly what has been spent, with no reserve. This blocks."""
        self._writer.shutdown()
        self._on_saved = lambda: None
        if self._path and any(each.wanted or each.total for each in self._accounts.values()):
            for account in self._accounts.values():
                account.wanted = account.total
            try:
                ledger_file.write(self._path, self._encode())
            except OSError as error:
                self._note_failure(error)

    def _load(self) -> Moment:
        now = self._clock()
        if self._is_loaded:
            return now
        self._is_loaded, self._unknown_until = True, now.seconds
        try:
            ports = ledger_file.decode(now, ledger_file.read(self._path)) if self._path else None
        except FileNotFoundError:
            ports = {}
        except (OSError, ValueError):
            ports = None
        if ports is not None:
            self._unknown_until = None
            for device, spent in ports.items():
                account = self._accounts[device] = _Account()
                for age, airtime in spent:
                    account.add(now.seconds - age, airtime)
        return now

    def _encode(self) -> bytes:
        now = self._clock()
        records = [
            (device, Record(each.spent(now.seconds), max(each.wanted - each.total, 0.0)))
            for device, each in self._accounts.items()
        ]
        records = [(device, each) for device, each in records if each.spent or each.reserved]
        # If there are too many, those that were used most lately are kept.
        records.sort(key=lambda each: each[1].spent[-1][0] if each[1].spent else 0.0)
        return ledger_file.encode(now, dict(records[:MAX_ACCOUNTS]))

    def _save_in_background(self, path: Path) -> None:
        self._is_saving = True
        loop = asyncio.get_running_loop()
        saving = loop.run_in_executor(self._writer, ledger_file.write, path, self._encode())
        wanted = [(account, account.wanted) for account in self._accounts.values()]
        saving.add_done_callback(partial(self._saved, wanted))

    def _saved(self, wanted: list[tuple[_Account, float]], saving: "asyncio.Future[None]") -> None:
        """Let frames use the new reserve. They may even if the save has failed, since a full disk
        can only be emptied by sending."""
        self._is_saving = False
        if error := saving.exception():
            self._note_failure(error)
        else:
            self.trouble = None
        for account, total in wanted:
            account.covered = total
        self._on_saved()

    def _note_failure(self, error: BaseException) -> None:
        was_failing, cause = self.trouble, getattr(error, "strerror", None) or error
        self.trouble = (
            f"cannot save the record of airtime in {self._path} ({cause}), so a restart may "
            "exceed the duty cycle; free some space there, or repair the disk"
        )
        if not was_failing:
            log.warning("%s", self.trouble)
