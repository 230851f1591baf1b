"""The control socket's `route` command: an autopilot reports trips, and gets its next route.

A trip is one journey of this node's vehicle along one of its configured routes.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config.toml_table import suggestion
from ferryd.daemon.control_client import Document
from ferryd.daemon.files.store_thread import StoreThread
from ferryd.protocol.mobility.mobile import MobileAgent
from ferryd.scheduler.mobility.itinerary import Route
from ferryd.store.store import Store

REPORT_KEYS = ("start", "done", "abandon")
"""The keys by which a request reports that a trip has started, is done, or was abandoned."""


def answer(mobile_agent: MobileAgent | None, now: float, request: Document) -> Document:
    """Apply the request's trip report, if any, and return advice on the next vehicle route."""
    if mobile_agent is None:
        raise FerryError('this node chooses no routes: that takes role = "mobile" and a [[route]]')
    reports = [key for key in REPORT_KEYS if request.get(key) is not None]
    if len(reports) > 1:
        raise BadInputError(f"give at most one of: {', '.join(REPORT_KEYS)}")
    number, trip = request.get("trip"), None
    if number is not None and (type(number) is not int or number < 1):
        raise BadInputError("a trip's number is a whole number from 1, as the advice gives it")
    if number and mobile_agent.is_reported(number):
        reports = []  # a repeated report must not count twice
    if reports == ["start"]:
        mobile_agent.start(now, _route(mobile_agent, request["start"]))
    elif reports:
        route = _route(mobile_agent, request[reports[0]])
        trip = mobile_agent.end_trip(now, route, is_abandoned=reports == ["abandon"])._asdict()
    return mobile_agent.advice(now) | {"trip": trip}


def _route(mobile_agent: MobileAgent, name: object) -> Route:
    name = str(name).strip()[:80]
    if route := mobile_agent.itinerary.route(name):
        return route
    hint = suggestion(name, [each.name for each in mobile_agent.itinerary.routes], "its routes are")
    raise BadInputError(f"this node has no route '{name}' (its file is read at the start); {hint}")


class RouteCommand:
    def __init__(
        self,
        mobile_agent: MobileAgent | None,
        store_thread: StoreThread,
        on_change: Callable[[], None],
    ) -> None:
        self._mobile_agent = mobile_agent
        self._store_thread = store_thread
        self._on_change = on_change

    async def route(self, request: Document) -> Document:
        """Answer a request. If it reports a trip, save the mobile's state before replying, because
        the vehicle may lose power straight afterwards."""
        now = asyncio.get_running_loop().time()
        advice = answer(self._mobile_agent, now, request)
        self._on_change()
        if self._mobile_agent and any(map(request.get, REPORT_KEYS)):
            with suppress(FerryError):  # the store logs its failure; the vehicle still needs advice
                await self._store_thread.ask(Store.save_logbook, self._mobile_agent.save(now))
        return advice
