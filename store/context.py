"""The objects that all parts of the store share. They outlive a failed transaction."""

from collections.abc import Callable
from dataclasses import dataclass

from ferryd.protocol.common.names import NodeId

from .common.disk_api import Disk
from .common.effects import Effects
from .common.problems import Problems
from .common.reader import RetryingReader
from .common.refusals import Refusals
from .database.connection import Database


@dataclass(frozen=True, slots=True)
class Context:
    here: NodeId  # this node's id
    disk: Disk
    reader: RetryingReader
    database: Database
    effects: Effects  # the current transaction's side effects; cleared if it fails
    problems: Problems
    refusals: Refusals
    time_of_day: Callable[[], float]  # seconds since 1970, for people; no decision rests on it
