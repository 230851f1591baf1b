"""Real daemons that are sent what they cannot use."""

import pytest

from support.netns.daemons import wait_for
from support.netns.junk import JunkTargets


@pytest.mark.parametrize("is_tunnel", [False, True], ids=["link", "tunnel"])
def test_junk_is_counted_and_neither_disturbs_traffic_nor_floods_the_log(net, is_tunnel):
    targets = JunkTargets(net, is_tunnel=is_tunnel)
    stream, logged = net.stream(*targets.ends), len(targets.log_lines())
    for datagrams in targets.junk(100).values():
        for victim in targets.ends:
            targets.send(victim, datagrams)
        stream.send(5)
        stream.wait_for_all()
    for victim in targets.ends:
        wait_for(lambda box=victim: sum(box.status()["drops"].values()) > 600, "the counts")
    assert stream.each_arrived_once()
    assert len(targets.answers()) < 20  # to 2,200 datagrams; a pre-restart replay may get an answer
    assert len(targets.log_lines()) - logged < 30
