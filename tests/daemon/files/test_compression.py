"""Real daemons compress what comes by each way in, and load no codec until they need one."""

import json
import os
from pathlib import Path

from support import contents
from support.netns.daemons import run, wait_for

LOG = contents.logger_csv(2_000_000)


def has_loaded_zstd(box):
    return "zstandard" in Path(f"/proc/{box.daemon.pid}/maps").read_text()


def test_files_from_the_command_the_outbox_and_standard_input_travel_compressed(net):
    a, relay, b = net.line(["a", "relay", "b"], mbit=8)
    net.start()
    a.send(b, net.file("photo", 100_000))
    wait_for(a.has_receipts, "the photo's receipt")
    assert not any(map(has_loaded_zstd, net.boxes))

    (file := net.folder / "log.csv").write_bytes(LOG)
    file.chmod(0o600)
    os.utime(file, (10**9, 10**9))
    (sent,) = json.loads(a.ferry("send", file, "--to", "b", "--wait", "--json").stdout)["transfers"]
    assert (sent["bytes"], sent["bytes_arrived"]) == (len(LOG), len(LOG))
    delivered = (b.state / "inbox/a/log.csv").stat()
    assert (delivered.st_mtime, delivered.st_mode & 0o707) == (10**9, 0o600)

    (a.state / "outbox/b").mkdir(parents=True, exist_ok=True)
    (a.state / "outbox/b/dropped.csv").write_bytes(LOG)
    piped = ("send", "-c", a.file, "-", "--name", "piped.csv", "--to", "b")
    assert run("ferry", *piped, input=LOG.decode()).returncode == 0
    wait_for(lambda: len(a.transfers()) == 4 and a.has_receipts(), "the receipts")

    assert [b.inbox()[f"a/{name}.csv"] == LOG for name in ("log", "dropped", "piped")] == [True] * 3
    assert all(each["bytes_travelling"] < len(LOG) / 5 for each in a.transfers())
    assert not has_loaded_zstd(relay)
    wait_for(lambda: not any(box.stored_bytes() for box in net.boxes), "empty stores")


def test_the_list_of_transfers_says_to_what_size_a_file_was_compressed(net):
    a, relay, b = net.line(["a", "relay", "b"], mbit=0.5)
    net.start()
    (file := net.folder / "log.csv").write_bytes(LOG)
    a.send(b, file)
    listing = wait_for(lambda: "on its way" in (out := a.ferry("transfers").stdout) and out)
    assert "2 MB" in listing
    assert "log.csv  (compressed to " in listing
    wait_for(relay.stored_bytes, "chunks at the relay")
