"""What the parts of a store work with. All of it outlasts a failed transaction."""

from dataclasses import dataclass

from ferryd.protocol.names import NodeId

from .database import Database
from .disk import Disk
from .problems import Problems
from .refusals import Refusals
from .tidings import Tidings
from .wary import WaryReader


@dataclass(frozen=True, slots=True)
class Context:
    here: NodeId
    disk: Disk
    reader: WaryReader
    database: Database
    tidings: Tidings
    problems: Problems
    refusals: Refusals
