"""Delivers datagrams to a simulated host in batches, as UDP GRO does for the daemon."""

GATHER_SECONDS = 0.002
"""Datagrams that arrive from one sender within this time form one batch."""


def receive_in_batches(world, host, tamper=lambda batch: batch):
    """Make `host` receive in batches, each of which passes through `tamper` first.

    Returns a list to which the length of each batch is appended.
    """
    gathered, lengths = {}, []

    def deliver_batch(interface, sender):
        batch = gathered.pop((interface, sender))
        if interface in host.up_interfaces and (node := host._wake_node()):
            lengths.append(len(batch))
            node.batch_received(host.clock, interface, sender, tamper(batch))

    def receive_datagram(interface, sender, data):
        if (interface, sender) not in gathered:
            world.at(world.now + GATHER_SECONDS, deliver_batch, interface, sender)
        gathered.setdefault((interface, sender), []).append(data)

    host.receive_datagram = receive_datagram
    return lengths
