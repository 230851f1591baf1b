"""The Python interface to a running ferryd: send files, post messages, and receive both.

    from ferryd.client import Client

    node = Client()
    node.wait(node.post("base", "alarms", "pump 2 has stopped", priority="urgent"))

The names in `__all__` are stable. docs/client.md describes them.
"""

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.control_client import BusyError, NoAnswerError, NoSpaceError, NotRunningError

from ._client import Client
from ._listener import Listener
from ._values import Arrival, Message, NodeInfo, Priority, Progress, Sent

__all__ = [
    "Arrival", "BadInputError", "BusyError", "Client", "FerryError", "Listener", "Message",
    "NoAnswerError", "NoSpaceError", "NodeInfo", "NotRunningError", "Priority", "Progress", "Sent",
]  # fmt: skip
