"""Compressed files, where some real daemons run a release that knows nothing of them."""

import shutil

from ferryd.testbed.channel.parameters import LinkProfile
from support import contents
from support.netns.daemons import wait_for
from support.netns.versions import commands_for, start_as, today

LOG = contents.noisy_csv(400_000)


def send_log(net, sender, recipient):
    (file := net.folder / "log.csv").write_bytes(LOG)
    sender.send(recipient, file)


def travelled(box):
    return [each["bytes_travelling"] for each in box.transfers()]


def test_a_released_relay_carries_a_compressed_file_and_gets_its_own_as_it_is(net, release):
    a, old, b = net.line(["a", "old", "b"], mbit=8)
    start_as(net, today(), {old: release})
    for recipient in (b, old):
        send_log(net, a, recipient)
    wait_for(a.has_receipts, "the receipts")
    assert b.inbox() == old.inbox() == {"a/log.csv": LOG}
    for_new, for_old = travelled(a)
    assert (for_new < len(LOG) / 2, for_old) == (True, len(LOG))
    assert not any("WARNING" in box.log for box in net.boxes)


def test_a_recipient_that_is_downgraded_while_a_file_is_under_way_gets_the_original(net, release):
    a, relay, b = net.line(["a", "relay", "b"], mbit=8)
    relay.namespace.shape("to-b", LinkProfile(25_000))
    start_as(net, today())
    send_log(net, a, b)
    wait_for(lambda: list(b.state.glob("store/incoming/*")), "the first chunk")
    b.kill()
    assert (travelled(a)[0] < len(LOG) / 2, b.inbox()) == (True, {})

    shutil.rmtree(b.state / "store")
    relay.namespace.shape("to-b", LinkProfile(1_000_000))
    b.commands = commands_for(release)
    b.start()
    wait_for(a.has_receipts, "the receipt", timeout=120)
    assert (b.inbox(), travelled(a)) == ({"a/log.csv": LOG}, [len(LOG)])
    assert "does not match its digest" in b.log
    assert "uncompressed: it now runs a release that cannot decompress" in a.log
