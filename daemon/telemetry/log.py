"""The daemon's log, as text or JSON. Each event gets a line; packet drops get only summaries."""

import json
import logging
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Mapping
from math import inf

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import printable
from ferryd.daemon.config.telemetry import LogConfig
from ferryd.protocol.common.drops import ROUTINE_DROPS, Drop

from .event_names import event_data, event_name

log = logging.getLogger("ferryd")

LINE_FORMAT = "%(asctime)s %(levelname)-7s {node}: %(message)s"
"""The format of a text line when not logging to systemd's journal. Fill in `node` with str.format
before passing this to `logging`."""
LOG_LINE = re.compile(r"\d\S+ \S+ (?P<level>[A-Z]+) +(?P<node>\S+): (?P<text>.*)")
"""Parses a line written in LINE_FORMAT. The lab (network emulator) reads daemons' logs with it."""

MIN_SUMMARY_SECONDS = 1.0
"""The delay from a first packet drop to the log line that sums up drops: short enough to be prompt,
and long enough to put a burst in one line. The delay doubles for as long as drops continue."""
MAX_SUMMARY_SECONDS = 60.0
"""The longest delay before a summary of drops, so that continual drops cost a line a minute.
Routine drops (those that are part of normal work, such as duplicates) always use this delay."""


def configure(node: str, config: LogConfig) -> None:
    """Send the log to standard error. Call this again to change the level or format."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter(node) if config.is_json else _TextFormatter(node))
    log.handlers, log.propagate = [handler], False
    log.setLevel(config.level)


class _TextFormatter(logging.Formatter):
    default_msec_format = "%s.%03d"

    def __init__(self, node: str) -> None:
        """Under the journal, write only the message: the journal records time, level and unit."""
        super().__init__("%(message)s" if systemd.is_journal() else LINE_FORMAT.format(node=node))

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        """Put the journal's priority prefix on every line, since a traceback has several."""
        return textwrap.indent(super().format(record), systemd.priority(record.levelname))


class _JsonFormatter(logging.Formatter):
    def __init__(self, node: str) -> None:
        super().__init__()
        self._node = node

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "version": 1,
            "time": round(record.created, 3),
            "level": record.levelname.lower(),
            "node": self._node,
            "message": record.getMessage(),
        }
        if event := getattr(record, "event", None):
            line |= {"event": event_name(event), "data": event_data(event)}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return systemd.priority(record.levelname) + json.dumps(line)


class DropSummary:
    """Logs an occasional summary of new drops, by watching the node's drop counters."""

    def __init__(self, totals: Mapping[Drop, int], write_log: Callable[[int, str], object]) -> None:
        self.due_at = inf  # when the next summary is due
        self._totals = totals  # the node's drop counters, by reason, which the node keeps updating
        self._write_log = write_log
        self._logged: Counter[Drop] = Counter()  # the drops covered by earlier summaries
        self._last_total = 0  # the sum of the drop counters when they were last examined
        self._warned_at = -inf
        self._is_urgent = False  # the next summary includes drops outside ROUTINE_DROPS
        self._period = MIN_SUMMARY_SECONDS

    def poll(self, now: float) -> None:
        """Log the summary if it is due, or else schedule one if there are new drops."""
        if now >= self.due_at:
            self.flush(now)
        elif not self._is_urgent and (total := sum(self._totals.values())) != self._last_total:
            self._last_total = total
            self._is_urgent = not self._unlogged().keys() <= ROUTINE_DROPS
            period = MAX_SUMMARY_SECONDS
            if self._is_urgent:
                is_recurring = now - self._warned_at < MAX_SUMMARY_SECONDS
                longer = min(2 * self._period, MAX_SUMMARY_SECONDS)
                period = self._period = longer if is_recurring else MIN_SUMMARY_SECONDS
            self.due_at = min(self.due_at, now + period)

    def flush(self, now: float) -> None:
        """Log the drops since the last summary, as a warning unless all are in ROUTINE_DROPS."""
        unlogged = self._unlogged()
        self._logged += unlogged
        self._last_total, self._is_urgent, self.due_at = self._logged.total(), False, inf
        if unlogged:
            level = logging.INFO
            if not unlogged.keys() <= ROUTINE_DROPS:
                level, self._warned_at = logging.WARNING, now
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in unlogged.most_common())
            self._write_log(level, f"dropped {reasons}")

    def _unlogged(self) -> Counter[Drop]:
        return Counter(self._totals) - self._logged
