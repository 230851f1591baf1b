"""One copy in the store serves every recipient of a file, and goes with the last of them."""

import pytest

from ferryd.protocol.wire.parcel import transfer_id, transfer_text
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.sending.spool import Draft
from support import contents
from support.sim.network import inbox, states, status

CONTENT = contents.noisy_csv(300_000)
KEY = bytes(range(16))


def send_to_all(host, names, content=CONTENT):
    first, *others = transfers = [transfer_id(name.encode().ljust(8), 1) for name in names]
    with host._crash_on_power_cut():
        draft = Draft(host.disk, first, KEY)
        draft.add(content)
        label = draft.finish(host.settings.name, names[0], b"map", 0)
        draft.sync()
        host.store.accept(host.clock, [label])
        for name, transfer in zip(names[1:], others, strict=True):
            files = [(transfer, b"map", KEY)]
            assert host.store.accept_shared(host.clock, name, CargoClass.NORMAL, files) == 1
        host._store_changed()
    return list(map(transfer_text, transfers))


@pytest.mark.parametrize("content", [CONTENT, b""], ids=["compressible", "empty"])
def test_three_recipients_need_the_room_of_one(world, content):
    world.compresses = True
    hub = world.node("hub", quota_bytes=500_000)
    send_to_all(hub, "abc", content)
    world.run(1)
    hub.crash()
    hub.start()
    world.run(1)
    assert status(hub)["store"]["bytes"] == len(content) + 3 * 4096
    for name in "abc":
        world.wire(hub, recipient := world.node(name), bytes_per_second=100_000)
        world.run_until(lambda recipient=recipient: inbox(recipient))
        assert inbox(recipient) == {"hub/map": content}
    world.run_until(lambda: not world.leftovers())


def test_a_cancelled_recipients_copy_can_be_kept_while_the_others_go_on(world):
    hub = world.node("hub")
    first, second, _ = send_to_all(hub, "abc")
    hub.store.cancel(hub.clock, first, keep=True)
    hub.cancel(second)
    assert hub.disk.files("returned") == {"a/map": CONTENT}
    world.wire(hub, last := world.node("c"))
    world.run_until(lambda: not world.leftovers())
    assert inbox(last) == {"hub/map": CONTENT}


def test_the_labels_bring_every_send_back_when_the_records_are_lost(world):
    hub = world.node("hub")
    send_to_all(hub, "ab")
    hub.crash(loses_power=False)
    hub.disk.connect().executescript("DELETE FROM outgoing; DELETE FROM parcels")
    hub.start()
    recipients = [world.chain(hub, world.node(name))[1] for name in "ab"]
    world.run_until(lambda: not world.leftovers())
    assert list(map(inbox, recipients)) == [{"hub/map": CONTENT}] * 2


@pytest.mark.parametrize("step", range(0, 36, 2))
def test_a_power_cut_at_any_step_loses_no_accepted_send_and_leaves_nothing(world, step):
    hub = world.node("hub")
    recipients = [world.chain(hub, world.node(name))[1] for name in "ab"]
    world.run(3)
    hub.disk.steps_left = step
    send_to_all(hub, "ab", b"small")
    world.run(3)
    hub.disk.steps_left = float("inf")
    hub.crash()
    hub.start()
    world.run_until(lambda: not world.leftovers())
    assert sum(inbox(each) == {"hub/map": b"small"} for each in recipients) == len(states(hub))
    assert (set(states(hub)) <= {"delivered"}, hub.disk.files("returned")) == (True, {})
