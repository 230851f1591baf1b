"""What a store does beyond the limits in docs/files.md. The tests lower these large limits."""

from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store import custody_queues, store
from ferryd.store.database import settled
from ferryd.store.receiving import receiver
from ferryd.store.sending import sender
from support.sim.network import has_receipts, inbox, transfers


def test_a_send_beyond_the_limit_on_files_or_recipients_is_refused_with_the_reason(
    world, monkeypatch
):
    monkeypatch.setattr(store, "MAX_OPEN_TRANSFERS", 3)
    monkeypatch.setattr(store, "MAX_ENTRIES", 1)
    host = world.node("a")
    assert host.send_files("b", {"1": b"", "2": b""})
    assert host.store.why_no_space(host.clock, "b", 1, 0) is None
    assert "at most 3 files" in host.store.why_no_space(host.clock, "b", 2, 0)
    assert "at most 1 nodes" in host.store.why_no_space(host.clock, "c", 1, 0)


def test_incoming_files_beyond_their_limit_are_refused_until_there_is_room(world, monkeypatch):
    monkeypatch.setattr(receiver, "MAX_INCOMING_FILES", 0)
    one, other = world.line("ab")
    one.send_files("b", {"f": bytes(40_000)})
    world.run(5)
    assert other.node.drops["no_room"]
    assert not inbox(other)
    monkeypatch.undo()
    world.run_until(lambda: has_receipts(one))


def test_control_parcels_beyond_their_limit_are_dropped_and_only_cost_time(world, monkeypatch):
    monkeypatch.setattr(custody_queues, "MAX_CONTROL_BYTES", 0)
    one, _ = world.line("ab")
    one.send_files("b", {"f": b"x"})
    world.run(5)
    assert "table_full" in world.drops()
    monkeypatch.undo()
    world.run_until(lambda: has_receipts(one))


def test_the_oldest_ended_transfers_are_forgotten_at_both_ends(world, monkeypatch):
    monkeypatch.setattr(sender, "MAX_ENDED_TRANSFERS", 5)
    monkeypatch.setattr(settled, "MAX_SETTLED", 5)
    one, other = world.line("ab")
    one.send_files("b", {str(number): b"" for number in range(20)})
    world.run_until(lambda: has_receipts(one))
    one.disk.connect().execute("UPDATE outgoing SET id = 999 WHERE id = 20")  # row 1,000 prunes
    one.send_files("b", {"last": b""})
    world.run_until(lambda: has_receipts(one))
    assert len(transfers(one)) == 5
    assert other.disk.connect().execute("SELECT count(*) FROM settled").fetchone()[0] == 5


def test_files_can_never_fit_at_once_exactly_if_an_empty_store_refuses_them(world):
    host = world.node("a", quota_bytes=3_000_000)
    for size in range(2_000_000, 4_000_001, 50_000):
        never = store.why_never_at_once(3_000_000, 4, size, CargoClass.NORMAL)
        assert bool(never) == bool(host.store.why_no_space(host.clock, "b", 4, size))
