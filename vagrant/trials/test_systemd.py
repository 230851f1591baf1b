"""The units, as `ferry install` writes them, under a real systemd."""

import json
import re
import shlex
import time
from pathlib import Path

import pytest

README = Path(__file__).parents[2] / "README.md"
NODE_FILE = "/etc/ferryd/ferryd.toml"
INBOX = "/var/lib/ferryd/inbox"
OUTBOX = "/var/lib/ferryd/outbox"
EAST = "10.77.0.2"
CAP_NET_ADMIN, CAP_LEASE = 12, 28  # linux/capability.h
MAX_EXPOSURE_SCORE = 2.5
"""Highest acceptable score from `systemd-analyze security`, on its scale of 0 to 10."""
TIMEOUT_SECONDS = 180
"""Timeout for each awaited condition. It is long because the guests may be emulated."""


def until(condition):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, "it has not come about in time"
        time.sleep(1)
    return result


def shown(machine, name, unit="ferryd"):
    return machine.run(f"systemctl show --property {name} --value {unit}")


def status(machine, options="", user="root"):
    return json.loads(machine.run(f"ferry status --json {options}", user))


def journal(machine):
    """The messages that the running daemon has logged, each mapped to its syslog priority."""
    run = shown(machine, "InvocationID")
    lines = machine.run(f"journalctl --sync; journalctl -o json _SYSTEMD_INVOCATION_ID={run}")
    return {each["MESSAGE"]: each["PRIORITY"] for each in map(json.loads, lines.splitlines())}


def priorities_of(machine, text):
    return {priority for message, priority in journal(machine).items() if text in message}


def is_restarted(machine, old_pid):
    is_new = shown(machine, "MainPID") not in ("0", old_pid)
    return is_new and shown(machine, "ActiveState") == "active"


def random_file(machine, path, user="root"):
    """Create a file of random bytes in the guest, and return its digest."""
    return machine.run(f"head -c 300000 /dev/urandom >{path}; sha256sum <{path}", user)


def digest_on_arrival(machine, path, user="root"):
    return until(lambda: machine.attempt(f"sha256sum <{INBOX}/{path}", user).stdout.strip())


def pings(machine, address):
    return machine.attempt(f"ping -c 1 -W 5 {address}").returncode == 0


@pytest.fixture(autouse=True)
def running(west, east):
    """Start both daemons before each trial, and restore west's node file after it."""
    for machine in (west, east):
        machine.run("systemctl start ferryd")
    west.run(f"cp {NODE_FILE} /root/usual.toml")
    yield
    west.run(
        f"test -f {NODE_FILE} && cmp -s /root/usual.toml {NODE_FILE} ||"
        f" {{ mv /root/usual.toml {NODE_FILE}; systemctl restart ferryd; }}"
    )


@pytest.fixture(scope="module")
def users(west):
    west.run("useradd --groups ferryd member; useradd outsider")
    yield
    west.run("userdel --force member; userdel --force outsider")


def test_it_is_active_only_once_it_is_ready(west):
    # With a FIFO as its node file, the daemon starts but blocks until we write to it.
    west.run(f"systemctl stop ferryd; rm {NODE_FILE}; mkfifo -m 644 {NODE_FILE}")
    west.run("systemctl start --no-block ferryd")
    pid = until(lambda: int(shown(west, "MainPID")))
    until(lambda: west.run(f"cat /proc/{pid}/wchan") == "wait_for_partner")
    assert shown(west, "ActiveState") == "activating"

    west.run(f"cat /root/usual.toml >{NODE_FILE}; rm {NODE_FILE}; cp /root/usual.toml {NODE_FILE}")
    west.run("systemctl start ferryd; test -S /run/ferryd/control.sock -a -d /sys/class/net/ferry0")
    assert (shown(west, "ActiveState"), shown(west, "MainPID")) == ("active", str(pid))


def test_it_is_not_root_and_has_two_capabilities(west):
    lines = west.run(f"cat /proc/{shown(west, 'MainPID')}/status").splitlines()
    process = {key: value.split() for key, _, value in (line.partition(":") for line in lines)}

    assert set(process["Uid"]) == {west.run("id -u ferryd")} != {"0"}
    assert set(process["Gid"]) == {west.run("id -g ferryd")} != {"0"}
    for kind in ("CapPrm", "CapEff", "CapBnd", "CapAmb"):
        assert int(process[kind][0], 16) == 1 << CAP_NET_ADMIN | 1 << CAP_LEASE
    assert (process["NoNewPrivs"], process["Seccomp"]) == (["1"], ["2"])


@pytest.mark.parametrize("unit", ["ferryd.service", "ferryd@any.service"])
def test_systemd_finds_the_unit_sound_and_little_exposed(west, unit):
    report = west.run(f"systemd-analyze security {unit}")
    exposure = float(re.search(r"Overall exposure level for \S+: (\S+)", report)[1])
    print(f"exposure of {unit}: {exposure}, by {west.run('systemctl --version').splitlines()[0]}")

    assert exposure <= MAX_EXPOSURE_SCORE
    assert west.run(f"systemd-analyze verify --man=no {unit} 2>&1") == ""


def test_a_ping_crosses_the_tun_device(west):
    until(lambda: pings(west, EAST))
    assert " dev ferry0 " in west.run(f"ip route get {EAST}")


def test_journal_lines_carry_their_priority(west):
    west.run(f"touch {OUTBOX}/astray")  # a file outside any recipient's folder causes a warning
    warnings = until(lambda: priorities_of(west, "outbox/astray"))
    west.run(f"rm {OUTBOX}/astray")

    assert warnings == {"4"}
    assert priorities_of(west, " started: ") == {"6"}


def test_after_sigkill_it_restarts_and_delivers_what_it_had_accepted(west, east):
    east.run("systemctl stop ferryd")
    digest = random_file(west, "/root/kept")
    sent = json.loads(west.run("ferry send /root/kept --to east --json; rm /root/kept"))

    def states():
        listed = json.loads(west.run(f"ferry transfers {sent['id']} --json"))
        return [each["state"] for each in listed["transfers"]]

    pid = shown(west, "MainPID")
    west.run(f"kill -KILL {pid}")
    until(lambda: is_restarted(west, pid))
    assert states() == ["waiting"]

    east.run(f"test ! -e {INBOX}/west/kept; systemctl start ferryd")
    assert digest_on_arrival(east, "west/kept") == digest
    until(lambda: states() == ["delivered"])


def test_the_watchdog_is_fed_and_restarts_a_daemon_that_hangs(west):
    pid, fed = shown(west, "MainPID"), shown(west, "WatchdogTimestampMonotonic")
    until(lambda: shown(west, "WatchdogTimestampMonotonic") != fed)
    assert shown(west, "MainPID") == pid

    run = shown(west, "InvocationID")
    west.run(f"kill -STOP {pid}")
    until(lambda: is_restarted(west, pid))
    assert west.run(f"journalctl -o cat INVOCATION_ID={run} UNIT_RESULT=watchdog")
    assert status(west)["name"] == "west"


def test_a_reload_applies_a_change_in_the_same_process(west):
    def interfaces():
        return {each["name"] for each in status(west)["interfaces"]}

    pid = shown(west, "MainPID")
    assert interfaces() == {"to-east"}

    west.run(f"""printf '[[link]]\\ninterface = "spare"\\n' >>{NODE_FILE}""")
    west.run("systemctl reload ferryd")
    until(lambda: interfaces() == {"to-east", "spare"})
    assert (shown(west, "ActiveState"), shown(west, "MainPID")) == ("active", pid)


def test_a_reload_of_a_bad_file_fails_and_the_daemon_goes_on(west):
    pid = shown(west, "MainPID")
    west.run(f"sed -i '1i colour = 1' {NODE_FILE}")

    assert west.attempt("systemctl reload ferryd").returncode != 0
    assert priorities_of(west, "colour") == {"3"}
    until(lambda: pings(west, EAST))
    assert (shown(west, "ActiveState"), shown(west, "MainPID")) == ("active", pid)


def test_a_bad_file_is_not_started_again_and_again(west):
    west.run(f"sed -i '1i colour = 1' {NODE_FILE}")

    assert west.attempt("systemctl restart ferryd").returncode != 0
    assert (shown(west, "ActiveState"), shown(west, "ExecMainStatus")) == ("failed", "2")


def test_a_key_that_root_puts_there_goes_to_the_daemon_alone(west):
    key = "/etc/ferryd/network.key"
    west.run(f"chown root: {key}; chmod 644 {key}; systemctl reload ferryd")

    assert west.run(f"stat -c '%U %a' {key}") == "ferryd 600"


def test_a_member_of_the_group_can_ask_and_send(west, east, users):
    assert status(west, user="member")["name"] == "west"

    digest = random_file(west, "/tmp/by-hand", "member")
    west.run("chmod 600 /tmp/by-hand; ferry send /tmp/by-hand --to east --wait", "member")
    assert digest_on_arrival(east, "west/by-hand") == digest


@pytest.mark.parametrize("umask", ["022", "077"])
def test_a_member_can_drop_a_file_in_a_folder_of_their_own(west, east, users, umask):
    folder = f"{OUTBOX}/east/{umask}"
    drop = f"mkdir -p {folder}; head -c 9999 /dev/urandom | tee {folder}/log | sha256sum"
    digest = west.run(f"umask {umask}; {drop}", "member")

    assert digest_on_arrival(east, f"west/{umask}/log") == digest
    until(lambda: not west.run(f"ls {folder}"))


def test_a_member_can_read_and_clear_the_inbox(west, east, users):
    digest = random_file(east, "/root/answer")
    east.run("ferry send /root/answer --to west")

    assert digest_on_arrival(west, "east/answer", "member") == digest
    west.run(f"rm {INBOX}/east/answer", "member")


@pytest.mark.parametrize(
    ("user", "command", "refusal"),
    [
        ("member", "cat /etc/ferryd/network.key", "Permission denied"),
        ("member", "ls /var/lib/ferryd/store", "Permission denied"),
        ("outsider", "ferry status", "no permission to use /run/ferryd/control.sock"),
        ("outsider", f"ls {OUTBOX}", "Permission denied"),
    ],
    ids=["member-key", "member-store", "outsider-socket", "outsider-outbox"],
)
def test_the_rest_is_closed(west, users, user, command, refusal):
    result = west.attempt(command, user)

    assert result.returncode != 0
    assert refusal in result.stderr


def test_instances_run_beside_it_and_carry_a_ping_by_tunnel(west, east):
    pid = shown(west, "MainPID")
    east.run("ip address replace 192.0.2.2/24 dev to-west")
    west.run("ip address replace 192.0.2.1/24 dev to-east")
    for machine, name, options in [
        (east, "hub", "--address 10.78.0.2/16 --tunnel boat"),
        (west, "boat", "--address 10.78.0.1/16 --tunnel hub=192.0.2.2:7500"),
    ]:
        machine.run(f"ferry init --instance {name} --port 7500 {options}")
        machine.run(f"systemctl enable --now ferryd@{name}")

    until(lambda: pings(west, "10.78.0.2"))
    assert [each["up"] for each in status(west, "-c /etc/ferryd/boat.toml")["tunnels"]] == [True]
    assert "/numpy/" in west.run(f"cat /proc/{shown(west, 'MainPID', 'ferryd@boat')}/maps")
    assert west.run("ls /var/lib/ferryd-boat/store")
    until(lambda: pings(west, EAST))
    assert shown(west, "MainPID") == pid


def test_a_stick_with_the_label_is_loaded_when_it_is_plugged_in_and_then_unmounted(west):
    west.run("ferry install --stick FERRY; truncate -s 50M /root/stick")
    west.run("mkfs.ext4 -q -L FERRY /root/stick")
    random_file(west, "/root/by-stick")
    west.run("ferry send /root/by-stick --to far")
    device = west.run("losetup --find --show /root/stick")
    unit = f"ferryd-stick@{Path(device).name}"
    west.run(f"udevadm settle; udevadm trigger --action add {device}")  # as USB does by itself

    log = until(lambda: re.search(r"(?s).*pulled out", west.run("journalctl -t ferryd-stick")))[0]
    assert "For far: loaded 300 kB" in log
    until(lambda: shown(west, "ActiveState", unit) == "inactive")
    assert shown(west, "Result", unit) == "success"
    west.run(f"fsck -n {device}; test ! -e /sys/fs/ext4/{Path(device).name}; losetup -d {device}")


def test_the_readme_leads_from_two_machines_without_it_to_a_delivered_file(west, east):
    """This trial must run last, since it first removes everything but the Python package."""
    section = README.read_text().split("## Run it on two machines")[1].split("\n## ")[0]
    install, first, second, back = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    for machine in (west, east):
        machine.run("ferry install --remove; userdel ferryd; groupdel --force ferryd || true")
        machine.run("rm -r /etc/ferryd /var/lib/ferryd*; ! systemctl cat ferryd")
    with README.open("rb") as file:
        west.run("cat >/README.md", stdin=file)

    began = time.monotonic()
    for machine in (west, east):
        machine.run(install.splitlines()[-1])
    printed = west.run(first.replace("eth0", "to-east"))
    west.run(f"cp {NODE_FILE} /root/usual.toml")  # the earlier one names a key that is gone
    credential = shlex.quote(printed[printed.index("\n# ") :])
    east.run(f"exec <<<{credential}\n" + second.replace("eth0", "to-west"))
    assert "Delivered to east" in west.run(back)
    print(f"{time.monotonic() - began:.0f} s from `ferry install`", end=" ")
    assert east.run(f"cat {INBOX}/west/README.md") == README.read_text().strip()
