"""The control socket's command `records`, which lists and adds certificates and revocations."""

import base64

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.control_client import Document
from ferryd.daemon.files.intake import Intake
from ferryd.protocol.node import Node
from ferryd.protocol.wire.codec import RejectedError
from ferryd.store.store import Store

from .request import field


class RecordsCommand:
    def __init__(self, node: Node, intake: Intake) -> None:
        self._node = node
        self._intake = intake

    async def records(self, request: Document) -> Document:
        """With "add", take those records and save them. Otherwise list all that the node has."""
        if not (credential := self._node.trust.credential):
            raise FerryError("that node has no 'credential', so it knows no authority")
        if "add" in request:
            return {"version": 1, "new": await self._add(field(request, "add", list))}
        records = [base64.b64encode(each.encoded).decode() for each in self._node.trust.roster]
        authority = base64.b64encode(credential.authority).decode()
        return {"version": 1, "authority": authority, "records": records}

    async def _add(self, texts: list[str]) -> int:
        try:
            count = self._node.learn([base64.b64decode(each, validate=True) for each in texts])
        except (TypeError, ValueError, RejectedError):
            raise BadInputError("those are not records of that node's authority") from None
        self._intake.on_change()
        try:
            await self._intake.store_thread.ask(Store.adopt, self._node.trust)
        except FerryError as error:
            raise FerryError(
                f"the node has the word, but a restart would lose it: {error}"
            ) from None
        return count
