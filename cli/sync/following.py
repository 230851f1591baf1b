"""What `ferry sync` does after its first pass: waits until the copy is equal, or watches the
folder.

A *check* asks the replica to compare itself with the source, and a *report* is its answer.
"""

import time
from math import inf

from ferryd.cli.common.output import warn
from ferryd.cli.files.progress import state_text
from ferryd.client import BadInputError, BusyError, FerryError, NoAnswerError, NotRunningError
from ferryd.client._connection import NO_ANSWER_NOTICE, POLL_SECONDS
from ferryd.sync.source.index import State

from .job import Job

MAX_REPAIRS = 5
"""How often `--wait` resends what the replica lacks. One or two rounds mend any single fault, so
more mean that something keeps changing the replica."""
MIN_REPORT_SECONDS = 10.0
"""The least that `--wait` waits for a report, after the receipt, before it checks again. The
replica may have been wiped in between."""
PAUSE_FACTOR = 10
"""The pause after a look at a watched folder is at least this many times the look's processor
time."""
BACKLOG_SHARE = 1 / 32
"""While updates have been on their way unanswered for some time, the next waits for this share of
it. So a log that grows every second does not fill the store with updates while the bus is away."""
MAX_BACKLOG_PAUSE_SECONDS = 900.0
"""The longest such wait, and so the most that a bus leaves behind."""
CHECK_ROUND_TRIPS = 100
"""An unchanged folder is checked once in this many of a check's round trips, so checks take about
1% of a slow link, and of the replica's time."""
CHECK_SECONDS = (30.0, 86400.0)
"""The least and the most time between those checks."""


class Follower:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._notice = ""
        self._sent_at = time.monotonic()  # of the last update
        self._round_trip = 0.0
        # When the oldest update was sent that has no report yet, and its stamp.
        self._unanswered: tuple[float, int] | None = (self._sent_at, job.outcome.state.last_stamp)
        self._look_at = 0.0

    def _tell(self, notice: str) -> None:
        if notice and notice != self._notice:
            warn(notice)
        self._notice = notice

    def wait(self) -> bool:
        """Wait until the replica has reported that it is equal, and mend it meanwhile."""
        job, stamp, repairs = self._job, self._job.outcome.state.last_stamp, 0
        delivered_at, patience = inf, MIN_REPORT_SECONDS
        while True:
            time.sleep(POLL_SECONDS / 2)
            try:
                state, now = job.read_reports(), time.monotonic()
                is_reported = state.reported_stamp >= stamp
                if state.agreed_stamp >= stamp:
                    return self._end(job.trouble_text(state) if state.trouble else None)
                if is_reported and (repairs >= MAX_REPAIRS or not job.outcome.is_complete):
                    return self._end(f"{job.label} is still not the same at {job.recipient}")
                if not is_reported and not self._has_left_for_good(state):
                    continue
                delivered_at = min(delivered_at, now)
                overdue_at = delivered_at + max(patience, 2 * (delivered_at - self._sent_at))
                if is_reported or (now >= overdue_at and not state.trouble):
                    repairs, patience = repairs + is_reported, patience * (1 if is_reported else 2)
                    stamp = job.run(checks=True).state.last_stamp
                    self._sent_at, delivered_at = time.monotonic(), inf
            except (NoAnswerError, NotRunningError, BusyError):
                self._tell(NO_ANSWER_NOTICE)

    def _has_left_for_good(self, state: State) -> bool:
        """Whether the last update is no longer on its way. If it is, say why."""
        job = self._job
        progress = job.courier.progress(state.last_transfer) if state.last_transfer else None
        if progress and progress.is_finished and not progress.is_delivered:
            raise FerryError(f"the last update of {job.label} was {', '.join(progress.states)}")
        if progress and not progress.is_finished:
            about = {"state": next(iter(progress.states)), "bytes": 0, "reason": progress.reason}
            if progress.reason or about["state"] != "waiting":
                self._tell(state_text(about))
            return False
        self._tell(state.trouble and f"{job.trouble_text(state)}; waiting")
        return True

    def _end(self, trouble: str | None) -> bool:
        self._job.summary["in_step"] = not trouble and self._job.outcome.is_complete
        if trouble:
            warn(trouble)
        elif self._job.outcome.is_complete:
            self._job.say(f"{self._job.label} is the same at {self._job.recipient}.")
        return not trouble

    def watch(self, every: float) -> None:
        """Look at the folder if that is due. No fault that may pass ends the watch."""
        try:
            self._watch(every)
        except BadInputError:
            raise
        except FerryError as error:
            is_away = isinstance(error, NoAnswerError | NotRunningError)
            self._tell(NO_ANSWER_NOTICE if is_away else f"{error}; trying again")

    def _watch(self, every: float) -> None:
        state, now = self._job.read_reports(), time.monotonic()
        if self._unanswered and state.reported_stamp >= self._unanswered[1]:
            self._round_trip, self._unanswered = max(now - self._unanswered[0] - every, 0), None
        waited = now - self._unanswered[0] if self._unanswered else 0.0
        backlog_pause = min(BACKLOG_SHARE * waited, MAX_BACKLOG_PAUSE_SECONDS)
        if now < max(self._look_at, self._sent_at + backlog_pause):
            return
        least, most = CHECK_SECONDS
        quiet_seconds = min(max(CHECK_ROUND_TRIPS * self._round_trip, least, waited / 2), most)
        began = time.process_time()
        outcome = self._job.run(checks=None if now >= self._sent_at + quiet_seconds else False)
        self._tell("")
        pause = max(every, PAUSE_FACTOR * (time.process_time() - began))
        self._look_at = now + pause
        if outcome.updates:
            self._sent_at = time.monotonic()
            self._unanswered = self._unanswered or (self._sent_at, outcome.state.last_stamp)
