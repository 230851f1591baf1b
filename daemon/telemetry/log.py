"""The log: one line for each event, and none for a packet, as text or as JSON."""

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
LOG_LINE = re.compile(r"\d\S+ \S+ (?P<level>[A-Z]+) +(?P<node>\S+): (?P<text>.*)")

FIRST_SUMMARY_SECONDS = 1.0
LAST_SUMMARY_SECONDS = 60.0
"""Drops are summed over a period that doubles for as long as they go on. Routine ones are
always summed over the longest."""


def configure(node: str, config: LogConfig) -> None:
    """Log to standard error. It may be called again, with other settings."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json(node) if config.is_json else _Text(node))
    log.handlers, log.propagate = [handler], False
    log.setLevel(config.level)


class _Text(logging.Formatter):
    default_msec_format = "%s.%03d"

    def __init__(self, node: str) -> None:
        """The journal has its own columns for the rest."""
        super().__init__("%(message)s" if systemd.is_journal() else LINE_FORMAT.format(node=node))

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        """Only a traceback has several lines."""
        return textwrap.indent(super().format(record), systemd.priority(record.levelname))


class _Json(logging.Formatter):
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
    """Turns the running totals of drops into an occasional line."""

    def __init__(self, totals: Mapping[Drop, int], say: Callable[[int, str], object]) -> None:
        self.due_at = inf
        self._totals = totals
        self._say = say
        self._told: Counter[Drop] = Counter()
        self._seen_sum = 0
        self._warned_at = -inf
        self._is_urgent = False
        self._period = FIRST_SUMMARY_SECONDS

    def poll(self, now: float) -> None:
        if now >= self.due_at:
            self.tell(now)
        elif not self._is_urgent and (total := sum(self._totals.values())) != self._seen_sum:
            self._seen_sum = total
            self._is_urgent = not self._new().keys() <= ROUTINE_DROPS
            period = LAST_SUMMARY_SECONDS
            if self._is_urgent:
                goes_on = now - self._warned_at < LAST_SUMMARY_SECONDS
                longer = min(2 * self._period, LAST_SUMMARY_SECONDS)
                period = self._period = longer if goes_on else FIRST_SUMMARY_SECONDS
            self.due_at = min(self.due_at, now + period)

    def tell(self, now: float) -> None:
        new = self._new()
        self._told += new
        self._seen_sum, self._is_urgent, self.due_at = self._told.total(), False, inf
        if new:
            level = logging.INFO
            if not new.keys() <= ROUTINE_DROPS:
                level, self._warned_at = logging.WARNING, now
            reasons = ", ".join(f"{count:,} {reason}" for reason, count in new.most_common())
            self._say(level, f"dropped {reasons}")

    def _new(self) -> Counter[Drop]:
        return Counter(self._totals) - self._told
