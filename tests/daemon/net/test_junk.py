"""Real daemons that are sent what they cannot use."""

import pytest

from support.netns.daemons import wait_for
from support.netns.junk import Siege


@pytest.mark.parametrize("is_tunnel", [False, True], ids=["link", "tunnel"])
def test_junk_is_counted_and_neither_disturbs_traffic_nor_floods_the_log(net, is_tunnel):
    siege = Siege(net, is_tunnel=is_tunnel)
    stream, logged = net.stream(*siege.ends), len(siege.log_lines())
    for datagrams in siege.junk(100).values():
        for victim in siege.ends:
            siege.send(victim, datagrams)
        stream.send(5)
        stream.wait_for_all()
    for victim in siege.ends:
        wait_for(lambda box=victim: sum(box.status()["drops"].values()) > 600, "the counts")
    assert stream.each_arrived_once()
    assert len(siege.answers()) < 20  # to 2,200 datagrams; a pre-restart replay may get an answer
    assert len(siege.log_lines()) - logged < 30
