"""Runs the store on a thread of its own, so that no packet waits for a disk."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from math import inf
from typing import Concatenate, ParamSpec, TypeVar

from ferryd.daemon.common import systemd
from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config.node_file import Config
from ferryd.daemon.control_client import NoAnswerError
from ferryd.daemon.permissions import group_id
from ferryd.daemon.telemetry.log import log
from ferryd.store.common.disk_api import StoreError
from ferryd.store.linux.disk import InUseError, LinuxDisk
from ferryd.store.listing import AmbiguousError, NoSuchTransferError
from ferryd.store.store import Store
from ferryd.store.transactions import FailedError

P = ParamSpec("P")
T = TypeVar("T")


class StoppedError(NoAnswerError):
    """The daemon is stopping, and the store's thread takes no more jobs."""


class _FaultLog:
    """Logs the store's unexpected exceptions. Each type is logged only once, because the store
    retries every second."""

    def __init__(self) -> None:
        self._logged: set[type[Exception]] = set()

    def __call__(self, fault: Exception) -> None:
        if type(fault) not in self._logged:
            self._logged.add(type(fault))
            log.error("a fault in ferryd itself holds up the store", exc_info=fault)


class StoreThread:
    """Owns the store, and runs its methods one at a time on one thread."""

    def __init__(self, config: Config) -> None:
        self.why_absent: str | None = None  # why this node has no store; None if it has one
        self.busy_since = inf  # when the running job began; inf while idle
        self._executor = ThreadPoolExecutor(1, "store")
        try:
            self.disk, self._store = _open(config)
        except FerryError as error:
            if config.requires_store:
                raise
            self.why_absent = f"this node carries no files: {error}"
            log.warning("%s", self.why_absent)

    def close(self) -> None:
        self._executor.shutdown()
        if not self.why_absent:
            self._store.close()
            self.disk.close()

    def ask(
        self, method: Callable[Concatenate[Store, float, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> "asyncio.Future[T]":
        """Run a method of Store from the event loop, and return a future for its result. The method
        gets the current time before `args`."""
        return asyncio.wrap_future(self._submit(lambda *head: method(*head, *args, **kwargs)))

    def call(
        self, method: Callable[Concatenate[Store, float, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Like `ask`, but block until the result is ready. Never use it on the event loop."""
        return self._submit(lambda *head: method(*head, *args, **kwargs)).result()

    def _submit(self, job: Callable[[Store, float], T]) -> "Future[T]":
        def run() -> T:
            self.busy_since = now = time.monotonic()
            try:
                return job(self._store, now)
            except (NoSuchTransferError, AmbiguousError) as error:
                raise BadInputError(str(error)) from None
            except (FailedError, StoreError) as error:
                raise FerryError(f"the store fails: {error}") from None
            finally:
                self.busy_since = inf

        if self.why_absent:
            raise FerryError(self.why_absent)
        try:
            return self._executor.submit(run)
        except RuntimeError:
            raise StoppedError("ferryd is stopping") from None


def _open(config: Config) -> tuple[LinuxDisk, Store]:
    folder = config.state_dir
    try:
        disk = LinuxDisk(folder, group_id(config.control_group))
        try:
            return disk, Store(time.monotonic(), config.settings, disk, _FaultLog(), time.time)
        except BaseException:
            disk.close()
            raise
    except InUseError:
        raise FerryError(
            f"another ferryd is using the store in {folder}; stop it, or set another 'state_dir'"
        ) from None
    except (OSError, StoreError) as error:
        cause = getattr(error, "strerror", None) or error
        remedy = "; set 'state_dir' to a folder that you may write"
        if "upgrade" in str(error):
            remedy = ""
        elif service_folder := systemd.folder("STATE"):
            remedy = (
                f'; under this unit, set state_dir = "{service_folder}", or give the folder to the '
                "daemon's user and add it to ReadWritePaths="
            )
        raise FerryError(f"cannot open the store in {folder}: {cause}{remedy}") from None
