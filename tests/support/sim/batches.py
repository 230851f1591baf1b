"""Has a host in virtual time get its datagrams in runs, as the kernel joins them for the daemon."""

GATHER_SECONDS = 0.002


def hear_in_runs(world, host, meddle=lambda run: run):
    """Returns a list that grows by the length of each run."""
    gathered, lengths = {}, []

    def hand_up(interface, sender):
        run = gathered.pop((interface, sender))
        if interface in host.up_interfaces and (node := host._wake_node()):
            lengths.append(len(run))
            node.batch_received(host.clock, interface, sender, meddle(run))

    def receive_datagram(interface, sender, data):
        if (interface, sender) not in gathered:
            world.at(world.now + GATHER_SECONDS, hand_up, interface, sender)
        gathered.setdefault((interface, sender), []).append(data)

    host.receive_datagram = receive_datagram
    return lengths
