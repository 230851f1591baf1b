"""The control socket's command for whatever steers the vehicle."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config.toml_table import suggestion
from ferryd.daemon.control_client import Document
from ferryd.daemon.files.store_thread import Keeper
from ferryd.protocol.mobility.mobile import Helm
from ferryd.scheduler.mobility.itinerary import Route
from ferryd.store.store import Store

REPORTS = ("start", "done", "abandon")


def answer(helm: Helm | None, now: float, request: Document) -> Document:
    """Take in what the request reports, if anything, and give the advice that follows."""
    if helm is None:
        raise FerryError('this node chooses no routes: that takes role = "mobile" and a [[route]]')
    reports = [key for key in REPORTS if request.get(key) is not None]
    if len(reports) > 1:
        raise BadInputError(f"give at most one of: {', '.join(REPORTS)}")
    number, trip = request.get("trip"), None
    if number is not None and (type(number) is not int or number < 1):
        raise BadInputError("a trip's number is a whole number from 1, as the advice gives it")
    if number and helm.is_reported(number):
        reports = []
    if reports == ["start"]:
        helm.start(now, _route(helm, request["start"]))
    elif reports:
        route = _route(helm, request[reports[0]])
        trip = helm.end_trip(now, route, is_abandoned=reports == ["abandon"])._asdict()
    return helm.advice(now) | {"trip": trip}


def _route(helm: Helm, name: object) -> Route:
    name = str(name).strip()[:80]
    if route := helm.itinerary.route(name):
        return route
    hint = suggestion(name, [each.name for each in helm.itinerary.routes], "its routes are")
    raise BadInputError(f"this node has no route '{name}' (its file is read at the start); {hint}")


class Bridge:
    def __init__(self, helm: Helm | None, keeper: Keeper, on_change: Callable[[], None]) -> None:
        self._helm = helm
        self._keeper = keeper
        self._on_change = on_change

    async def route(self, request: Document) -> Document:
        """A report is on disk before it is answered, since the power may go at once."""
        now = asyncio.get_running_loop().time()
        advice = answer(self._helm, now, request)
        self._on_change()
        if self._helm and any(map(request.get, REPORTS)):
            with suppress(FerryError):  # that is logged, and the vehicle still needs its route
                await self._keeper.ask(Store.keep_logbook, self._helm.save(now))
        return advice
