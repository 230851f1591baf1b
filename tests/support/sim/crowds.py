"""Many nodes on one shared channel."""

from .network import Channel, status


def crowd(world, count, bytes_per_second, make=None, **profile):
    """Switch on `count` nodes together. Returns them, and their channel."""
    hosts = [(make or world.node)(f"n{number}") for number in range(count)]
    channel = Channel(
        name="air", bytes_per_second=bytes_per_second, delay=0, queue_bytes=None, **profile
    )
    return hosts, world.join(channel, *hosts, is_shared=True)


def all_reach_each_other(hosts):
    names = {host.settings.name for host in hosts}
    return all(
        names <= {each["name"] for each in status(host)["directory"] if each["way"] != "none"}
        for host in hosts
    )


def share_of_air(world, channel, seconds):
    """Run on, and return the share of that time for which the channel carried anything."""
    before = channel.medium.bytes
    world.run(seconds)
    return (channel.medium.bytes - before) / channel.bytes_per_second / seconds
