"""Nodes with several interfaces on one LAN, whatever the order and pace at which those come up."""

from dataclasses import replace

import pytest

from ferryd.protocol.common.events import LinkEnded
from support.sim.network import Channel, Flow, World, events, problems


def plug_in_again(world, host, lan, name):
    segment, _ = host.interfaces[lan.name]
    channel = replace(lan, name=name, delay=world.random.choice([0.0002, 0.003, 0.05]))
    host.add_interface(
        name, segment, host.address._replace(host=f"{host.address.host} {name}"), channel
    )


@pytest.mark.parametrize("seed", range(40))
def test_links_become_steady_and_carry_each_datagram_once(seed):
    world = World(seed)
    rng = world.random
    hosts = [world.node(name) for name in rng.sample("abcdef", rng.randint(2, 4))]
    lan = world.join(Channel(name="eth0", jitter=rng.choice([0, 0.01])), *hosts, up=False)
    for host in hosts[: rng.randint(1, len(hosts))]:
        for number in range(rng.randint(1, 2)):
            plug_in_again(world, host, lan, f"wlan{number}")
    spread = rng.choice([0.002, 0.05, 3])
    for host in hosts:
        for interface in host.interfaces:
            world.at(rng.uniform(0, spread), host.set_up, interface)
    world.run(10)
    ended = [len(events(host, LinkEnded)) for host in hosts]
    flow = Flow(world, *hosts[:2]).send_steadily(2, 30)
    world.run(60)
    assert [len(events(host, LinkEnded)) for host in hosts] == ended
    assert flow.each_arrived_once()
    assert [problems(host) for host in hosts] == [[]] * len(hosts)
