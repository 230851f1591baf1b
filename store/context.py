"""What the parts of a store work with. All of it outlasts a failed transaction."""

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
    here: NodeId
    disk: Disk
    reader: RetryingReader
    database: Database
    effects: Effects
    problems: Problems
    refusals: Refusals
