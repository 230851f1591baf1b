"""`ferry lab`, as commands."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from support.netns.daemons import BIN, WITHOUT_PRIVILEGES, run, wait_for

PAIR = """
duration = "1 min"
node = [{ name = "one" }, { name = "a-name-too-long-for-an-interface" }]
link = [{ between = ["one", "a-name-too-long-for-an-interface"], rate = "10Mbit" }]
"""
FLOW = 'flow = [{ name = "f", from = "one", to = "a-name-too-long-for-an-interface", count = 50 }]'


@pytest.fixture
def labs(namespaces, tmp_path, monkeypatch):
    """The folder that this test's labs live in. Each must leave nothing behind."""
    folder = tmp_path / "labs"
    folder.mkdir()
    monkeypatch.setenv("FERRY_LAB_DIR", str(folder))
    yield folder
    left = list(folder.iterdir()), processes_of(folder)
    run("ferry", "lab", "down")
    assert left == ([], [])


@pytest.fixture
def pair(tmp_path):
    file = tmp_path / "pair.toml"
    file.write_text(PAIR)
    return file


def processes_of(labs):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"FERRY_LAB_DIR={labs}\0".encode() in (process / "environ").read_bytes():
                found.append(int(process.name))
    return found


def test_list_names_the_built_in_scenarios():
    names = {line.split()[0] for line in run("ferry", "lab", "list").stdout.splitlines()}
    assert names >= {"demo", "line", "ferry-line", "long-line-40", "grid-3x4", "three-clusters"}


def test_an_unknown_scenario_gets_a_suggestion():
    result = run("ferry", "lab", "run", "deom")
    assert result.returncode == 2
    assert "did you mean 'demo'?" in result.stderr


def test_the_demo_delivers_everything_once_and_prints_its_events(labs):
    result = run("ferry", "lab", "run", "demo", "--json")
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert (summary["version"], summary["scenario"], summary["backend"]) == (1, "demo", "netns")
    counts = {n: (f["sent"], f["delivered"], f["duplicates"]) for n, f in summary["flows"].items()}
    assert counts == {
        "survey": (1000, 1000, 0),
        "photo": (1, 1, 0),
        "weather": (100, 100, 0),
        "ping": (18, 18, 0),
    }
    assert summary["nodes"]["bus"]["queue_max"] > 100
    assert all(link["bytes"] <= 1514 * link["frames"] for link in summary["links"].values())
    for phrase in (
        "contact with east-gw ended",
        "(1,000 of 1,000)",
        "answered",
        "confirmed by receipt",
    ):
        assert phrase in result.stderr


def test_a_background_lab_runs_commands_and_shows_logs_until_it_is_taken_down(labs, pair):
    def lab(*arguments):
        return run("ferry", "lab", *arguments)

    assert "no lab is up" in lab("logs").stderr
    assert "10.77.0.2" in lab("up", pair).stdout
    assert "already up" in lab("up", pair).stderr
    with subprocess.Popen([BIN / "ferry", "lab", "logs", "-f"], stdout=subprocess.PIPE) as follower:
        try:
            assert b"started" in follower.stdout.readline()
            assert lab("exec", "one", "--", "ping", "-c1", "-w40", "10.77.0.2").returncode == 0
            assert lab("exec", "one", "--", "sh", "-c", "exit 7").returncode == 7
            seen = lab("exec", "one", "--", "ls", "/sys/class/net").stdout.split()
            assert {"ferry0", "to+2"} <= set(seen)
            status = lab("exec", "one", "--", "ferry", "status", "--json")
            assert json.loads(status.stdout)["name"] == "one"
            assert "did you mean 'one'?" in lab("exec", "on", "--", "true").stderr
            assert {line.split()[3] for line in lab("logs", "one").stdout.splitlines()} == {"one:"}
            lab("exec", "one", "--", "sh", "-c", "sleep 600 >/dev/null 2>&1 &")
        finally:
            assert lab("down").stdout == "The lab is down.\n"
        assert b"one: stopped" in follower.communicate(timeout=40)[0]
    assert lab("down").stdout == "No lab was up.\n"
    wait_for(lambda: not processes_of(labs))


def test_two_labs_are_up_and_a_third_runs_all_at_once(labs, pair):
    def lab(name, command, *arguments):
        return run("ferry", "lab", command, "--lab", name, *arguments)

    try:
        assert [lab(name, "up", pair).returncode for name in ("red", "blue")] == [0, 0]
        pair.write_text(PAIR + FLOW)
        third = run("ferry", "lab", "run", pair)
        assert third.returncode == 0, third.stderr
        assert "50 of 50 packets arrived" in third.stdout
        assert lab("red", "down").stdout == "The lab is down.\n"
        assert lab("blue", "exec", "one", "--", "ping", "-c1", "-w40", "10.77.0.2").returncode == 0
    finally:
        for name in ("red", "blue"):
            lab(name, "down")
    wait_for(lambda: not processes_of(labs))


def test_what_was_started_in_a_killed_lab_is_ended_by_the_next_command(labs, pair):
    run("ferry", "lab", "up", pair)
    run("ferry", "lab", "exec", "one", "--", "sh", "-c", "sleep 600 >/dev/null 2>&1 &")
    os.kill(json.loads((labs / "ferry-lab-up/manifest.json").read_text())["pid"], signal.SIGKILL)
    wait_for(lambda: len(processes_of(labs)) == 1)
    assert run("ferry", "lab", "down").stdout == "No lab was up.\n"
    wait_for(lambda: not processes_of(labs))


def test_without_privileges_a_lab_runs_in_a_user_namespace(labs, pair):
    """Root keeps only CAP_SETFCAP, which uid 0 needs to map itself as any other user may."""

    def lab(*arguments):
        command = ["setpriv", "--bounding-set=-all,+setfcap", BIN / "ferry", "lab", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=120)

    if subprocess.run(["unshare", "--user", "true"]).returncode:
        pytest.skip("this machine allows no user namespaces")
    pair.write_text(PAIR.replace("rate =", 'delay = "5ms", rate =') + FLOW)
    assert "50 of 50 packets arrived" in lab("run", pair).stdout
    try:
        assert lab("up", pair).returncode == 0
        assert lab("exec", "one", "--", "ping", "-c1", "-w40", "10.77.0.2").returncode == 0
    finally:
        assert lab("down").stdout == "The lab is down.\n"
    wait_for(lambda: not processes_of(labs))


def test_a_terminal_gets_a_progress_bar_and_json_stays_alone():
    ours, theirs = os.openpty()
    command = [BIN / "ferry", "lab", "run", "demo", "--sim", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as lab:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal says that the other end has closed
            while True:
                shown += os.read(ours, 65536)
        os.close(ours)
        assert json.loads(lab.stdout.read())["backend"] == "sim"
    assert b" of 55.0 s" in shown


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process_and_nothing_that_the_next_does_not_clear(
    labs, pair, number
):
    (labs / "ferry-lab-notes").mkdir()
    endless = FLOW.replace("count = 50", "weight = 1")
    pair.write_text(PAIR.replace("rate =", 'delay = "5ms", rate =') + endless)
    with subprocess.Popen([BIN / "ferry", "lab", "run", pair], stderr=subprocess.PIPE) as lab:
        wait_for(lambda: len(processes_of(labs)) == 5)  # with the emulator and the traffic
        lab.send_signal(number)
        assert lab.communicate(timeout=40)[1] == b""
    wait_for(lambda: not processes_of(labs))
    if number == signal.SIGKILL:
        run("ferry", "lab", "down")
    (labs / "ferry-lab-notes").rmdir()  # not a lab's, so still there


def test_a_daemon_that_dies_fails_the_run(labs, pair):
    with subprocess.Popen([BIN / "ferry", "lab", "run", pair], stderr=subprocess.PIPE) as lab:
        wait_for(lambda: len(list(labs.glob("*/*.sock"))) == 2)
        os.kill(next(pid for pid in processes_of(labs) if pid != lab.pid), signal.SIGKILL)
        assert b"has stopped" in lab.communicate(timeout=40)[1]
    assert lab.returncode == 1


@pytest.mark.parametrize("command", ["run", "up"])
@pytest.mark.parametrize(
    ("wrapper", "advice"),
    [
        pytest.param(WITHOUT_PRIVILEGES, "run as root, with sudo", id="no namespaces"),
        pytest.param(
            ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "sh"],
            "modprobe tun",
            id="no TUN",
        ),
    ],
)
def test_a_machine_that_cannot_run_a_lab_gets_advice(labs, command, wrapper, advice):
    result = subprocess.run(
        [*wrapper, BIN / "ferry", "lab", command, "demo"], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert advice in result.stderr
