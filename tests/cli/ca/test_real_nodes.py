"""Real daemons with credentials."""

from support.netns.daemons import cable, contents, run, wait_for

SECRET = b"patient 4711 has measles. "


def test_daily_work_passes_a_relay_that_can_read_none_of_it_until_a_revocation_ends_it(net):
    hut, relay, base = net.bus_between("hut", "base")
    for box in (base, relay, hut):
        box.certify()
    net.start()
    assert hut.ping(base.ip)
    assert hut.ping(base.ip6)
    relay.set_link(base, "down")
    (logs := net.folder / "clinic-logs").mkdir()
    (logs / "ward-records.csv").write_bytes(
        content := SECRET * 5000 + net.file("x", 99_999).read_bytes()
    )
    hut.send(base, logs / "ward-records.csv")
    hut.client.post("base", "ward-alarms", SECRET)
    assert hut.ferry("sync", logs, "--to", "base").returncode == 0
    wait_for(lambda: relay.stored_bytes() > 99_999, "the relay to take some")
    stored = b"".join(contents(relay.state).values())
    relay.set_link(base, "up")
    assert not any(each in stored for each in (SECRET, b"ward-", b"clinic-logs"))
    wait_for(
        lambda: contents(base.state / "synced") == {"hut/clinic-logs/ward-records.csv": content}
    )
    wait_for(hut.has_receipts)
    assert base.inbox() == {"hut/ward-records.csv": content}

    revoked = run("ferry", "ca", "revoke", net.folder / "ca", "hut", "-c", base.file)
    assert revoked.returncode == 0, revoked.stderr
    wait_for(lambda: "hut is revoked. All members have heard" in base.ferry("status").stdout)
    relay.restart()
    wait_for(lambda: "its credential is revoked" in relay.problems().get("peer_refused", ""))
    assert "hut" not in relay.neighbours()

    base.send(hut, orders := net.file("orders", 50_000))
    assert "is revoked" in base.problems()["files_held"]
    hut.certify()
    assert "the credential" in hut.reload()
    wait_for(base.has_receipts, "the file to reach the node under its new credential")
    assert hut.inbox() == {"base/orders": orders.read_bytes()}


def test_a_tunnel_moves_from_a_shared_key_to_credentials_by_reloads_and_can_be_told_a_file(net):
    boat, hub = net.box("boat"), net.box("hub")
    cable(boat, "wan", "192.0.2.2/24", hub, "wan", "192.0.2.1/24")
    boat.tunnel(hub, {"remote": "192.0.2.1"})
    hub.tunnel(boat)
    net.start()
    for box in (hub, boat):
        box.certify()
        box.settings["key_file"] = "network.key"
        box.reload()
        assert boat.ping(hub.ip)
    wait_for(lambda: "All known nodes have a credential" in hub.ferry("status").stdout)
    for box in (hub, boat):
        del box.settings["key_file"]
        box.reload()
        assert boat.ping(hub.ip)
    run("ferry", "ca", "revoke", net.folder / "ca", "boat", "--out", news := net.folder / "news")
    assert "1 new record" in run("ferry", "ca", "tell", news, "-c", hub.file).stdout
    wait_for(lambda: not hub.neighbours())
    run("ferry", "ca", "init", other := net.folder / "other")
    assert "another authority" in run("ferry", "ca", "tell", other, "-c", hub.file).stderr
