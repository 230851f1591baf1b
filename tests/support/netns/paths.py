"""Two boxes joined by emulated paths, for a ferryd tunnel or a program that it is compared with."""

from dataclasses import replace

from ferryd.testbed.real.links import LabLinks
from support.scenarios import scenario_of

FADING = 'fading = { loss = ["0%", "70%"], chances = [0.9, 0.1], hold = ["100ms", "200ms"] }'


def path(mbit, rtt_ms, *more):
    """Return a path in a scenario's TOML. By default its queue holds one RTT, as in routers."""
    queue = max(round(mbit * rtt_ms * 125), 60_000)
    keys = [f'rate = "{mbit}Mbit"', f'delay = "{rtt_ms / 2}ms"', *more]
    keys += [f"queue = {queue}"] * ("queue" not in "".join(more))
    return f"{{ {', '.join(keys)} }}"


class Paths:
    """Two boxes with a tunnel in their node files. `boat` initiates each path to `hub`."""

    def __init__(self, net, *paths, seed=1, mode="adaptive", metered=False):
        self.boat, self.hub = net.box("boat"), net.box("hub")
        scenario = scenario_of(
            'node = [{ name = "boat" }, { name = "hub" }]\n'
            f'[[tunnel]]\nbetween = ["boat", "hub"]\npaths = [{", ".join(paths)}]',
            seed=seed,
        )
        boat, hub = scenario.nodes
        self.links = [replace(link, is_emulated=True) for link in scenario.links]
        self.boat_ips = [link.path_address(boat) for link in self.links]
        self.hub_ips = [link.path_address(hub) for link in self.links]
        self.interfaces = [link.interface(boat) for link in self.links]
        namespaces = {boat: self.boat.namespace, hub: self.hub.namespace}
        self.lab_links = LabLinks(replace(scenario, links=tuple(self.links)), namespaces, net.stack)
        listed = [{"remote": f"{ip}:7477", "metered": metered} for ip in self.hub_ips]
        self.boat.tunnel(self.hub, *listed, mode=mode)
        self.hub.tunnel(self.boat, mode=mode)

    @property
    def ceiling_mbit(self):
        """The best possible goodput: the sum of each path's rate times its delivery probability."""
        profiles = [link.profiles[0] for link in self.links]
        return (
            sum(profile.bytes_per_second * (1 - profile.mean_loss) for profile in profiles) * 8e-6
        )

    def set_stalled(self, number, *, is_stalled=True):
        """Stall a path or let it carry again, with no link event at either end."""
        link = self.links[number]
        self.lab_links.set_condition(link, replace(link.first_condition(), is_open=not is_stalled))
