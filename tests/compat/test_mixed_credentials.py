"""Nodes with credentials, where some real daemons run a release that has only a shared key."""

from support.netns.daemons import contents, wait_for
from support.netns.versions import start_as, today

SECRET = b"patient 4711 has measles. "


def test_a_released_mobile_carries_sealed_files_and_signed_receipts(net, release):
    hut, old, base = net.bus_between("hut", "base")
    for box in (base, hut):
        box.certify()
        box.settings["key_file"] = "network.key"
    start_as(net, today(), {old: release})
    assert hut.ping(base.ip)
    file = net.file("ward-records", 99_999)
    file.write_bytes(content := SECRET * 5000 + file.read_bytes())

    old.set_link(base, "down")
    hut.send(base, file)
    wait_for(lambda: old.stored_bytes() > 99_999, "the mobile to take it")
    stored = b"".join(contents(old.state).values())
    old.set_link(base, "up")
    assert not any(each in stored for each in (SECRET, b"ward-"))

    hut.send(old, file)
    wait_for(hut.has_receipts)
    assert base.inbox() == old.inbox() == {"hut/ward-records": content}
