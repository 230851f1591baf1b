"""A daemon under a 32-bit Python works with one under a 64-bit Python."""

import json
import os
import subprocess
from datetime import UTC, datetime

import pytest

from support.hosts import i386
from support.netns.daemons import cable, run, wait_for

YEAR_2098 = datetime(2098, 1, 1, tzinfo=UTC).timestamp()
OVER_4_GIB = (1 << 32) + 1000


@pytest.fixture
def commands_32(debian, commands, tmp_path):
    folder = i386.commands_like(commands, tmp_path / "bin")
    probe = run("python", "-c", "import numpy; print(numpy.arange(1).dtype)", commands=folder)
    assert probe.stdout == "int32\n", probe.stderr
    return folder


@pytest.fixture
def pair(net, commands_32):
    narrow, wide = net.line(["narrow", "wide"])
    narrow.commands = commands_32
    return narrow, wide


def dated_2098(file):
    os.utime(file, (YEAR_2098, YEAR_2098))
    return file


def test_a_file_dated_2098_is_delivered_and_the_receiver_starts_again(net, pair):
    narrow, wide = pair
    net.start()
    late, plain = dated_2098(net.file("late", 1000)), net.file("plain", 1000)

    wide.send(narrow, late)
    wait_for(lambda: wide.has_receipts() or narrow.daemon.poll() is not None, "the receipt")
    assert narrow.daemon.poll() is None, narrow.log
    narrow.restart()
    wide.send(narrow, plain)
    wait_for(wide.has_receipts, "the second receipt")

    assert narrow.inbox() == {"wide/late": late.read_bytes(), "wide/plain": plain.read_bytes()}


def test_a_file_dated_2098_in_the_outbox_hides_no_other_and_is_sent_or_named(net, pair):
    narrow, wide = pair
    (outbox := narrow.state / "outbox/wide").mkdir(parents=True)
    for name in ("a", "m-late", "z"):
        (outbox / name).write_text(name)
    dated_2098(outbox / "m-late")
    net.start()

    wait_for(lambda: {"narrow/a", "narrow/z"} <= set(wide.inbox()), "the other files")
    wait_for(
        lambda: "narrow/m-late" in wide.inbox() or "m-late" in str(narrow.status()["outbox"]),
        "the late file, or its name in the outbox's status",
    )


@pytest.mark.usefixtures("large_files")
def test_a_file_over_4_gib_has_its_true_size_at_both_ends(net, commands_32):
    sender, receiver = net.line(["sender", "receiver"], mbit=1)  # only its beginning crosses
    sender.commands = receiver.commands = commands_32
    sender.tables.append('[store]\nquota = "10GB"')
    net.start()
    os.truncate(large := net.file("large", 1000), OVER_4_GIB)

    send = ["send", "-c", sender.file, large, "--to", receiver.name]
    subprocess.run([commands_32 / "ferry", *send], check=True, timeout=900)

    def arriving():
        return json.loads(receiver.ferry("transfers", "--json").stdout)["incoming"]

    sizes = [each["bytes"] for each in sender.transfers() + wait_for(arriving, "the first chunk")]
    assert sizes == [OVER_4_GIB, OVER_4_GIB]


def test_a_tunnel_to_a_64_bit_daemon_carries_pings_and_a_file_under_loss(net, commands_32):
    narrow, wide = net.box("narrow"), net.box("wide")
    narrow.commands = commands_32
    cable(narrow, "to-wide", "192.0.2.1/24", wide, "to-narrow", "192.0.2.2/24")
    narrow.tunnel(wide, {"remote": "192.0.2.2"})
    wide.tunnel(narrow)
    net.start()
    net.lose([narrow, wide], percent=10)

    assert len(wide.ping(narrow.ip, count=20)) == 20
    for sender, receiver in ((narrow, wide), (wide, narrow)):
        sender.send(receiver, file := net.file(sender.name, 1_000_000))
        wait_for(sender.has_receipts, "the receipt", 120)
        assert receiver.inbox() == {f"{sender.name}/{file.name}": file.read_bytes()}
        assert sender.paths()[0]["repair_bytes"] > 0
