"""Simulates the vehicle of a mobile that chooses its own routes."""

from ferryd.scheduler.mobility.itinerary import Itinerary, Route

DAY = 86400.0


def route(name, stops, seconds=20.0, pickup=0.0, **options):
    stops = tuple(stops.split())
    return Route(name, stops, seconds, pickup_costs=(pickup,) * len(stops), **options)


def stations(world, names, **settings):
    """Add a gateway for each name, each in a cluster of its own."""
    return [world.gateway(name, name, lifetime_seconds=DAY, **settings) for name in names.split()]


class Flight:
    """A vehicle that flies each route that its node advises, for as long as the world runs.

    A test may change any public attribute at any time.
    """

    def __init__(self, world, *routes, name="drone", settings=None, **options):
        itinerary = Itinerary(routes, **options)
        self.mobile = world.mobile(name, itinerary=itinerary, **settings or {})
        self.trips = []  # the node's summary of each finished trip
        self.skips = set()  # the names of the stations that the vehicle fails to visit
        self.stay = 1.0  # seconds at each station
        self.contact_options = {}  # options for each contact's link, as `World.meet` takes them
        self.is_grounded = False
        self._world = world
        world.at(world.now + 0.1, self._at_terminal, None)

    @property
    def routes(self):
        return [trip["route"] for trip in self.trips]

    def picked_up(self, route=None):
        trips = (trip for trip in self.trips if route in (None, trip["route"]))
        return sum(sum(trip["picked_up"].values()) for trip in trips)

    def ask(self, **report):
        return self.mobile.ask_route(report)

    def _at_terminal(self, done):
        world = self._world
        if self.is_grounded or not (advice := self.ask(done=done)):
            world.at(world.now + 1, self._at_terminal, done)
            return
        self.trips += filter(None, [advice["trip"]])
        for index, stop in enumerate(advice["stops"]):
            at = world.now + advice["seconds"] * (index + 0.5) / len(advice["stops"])
            world.at(at, self._meet, stop, True)
            world.at(at + self.stay, self._meet, stop, False)
        world.at(world.now + advice["seconds"], self._at_terminal, advice["route"])

    def _meet(self, name, together):
        for host in self._world.hosts:
            if host.settings.name == name and not (together and name in self.skips):
                self._world.meet(self.mobile, host, together, **self.contact_options)
