"""`ferry init` and `ferry install`, the units, and the example files."""

import re
import shutil
import subprocess
from importlib import resources
from pathlib import Path

import pytest

from ferryd.cli.main import main
from ferryd.cli.setup import link_flags
from ferryd.daemon.config import keyfile, node_file
from ferryd.daemon.main import main as ferryd
from ferryd.protocol.common.settings import Framing, SerialSettings
from support.netns.daemons import BIN, run

ROOT = Path(__file__).parents[3]
EXAMPLES = sorted(path.name for path in ROOT.glob("configs/*.toml"))


@pytest.fixture
def init(tmp_path):
    return lambda flags: main(["init", "-c", str(tmp_path / "etc/node.toml"), *flags.split()])


def test_init_writes_what_the_flags_say_and_a_key_only_if_asked(init, tmp_path, capsys):
    flags = "--name Tromsø --address 10.77.0.1/16 --address fd77::1/64 --role Gateway --port 7000"
    flags += " --cluster west --link lo --subnet 192.168.1.0/24 --tunnel boat"
    flags += " --tunnel hub=192.0.2.1,wwan0 --tunnel hub=[2001:db8::1]:7478"
    assert init(flags) == 0
    assert "ferry keygen" in capsys.readouterr().out
    node = node_file.load(file := tmp_path / "etc/node.toml")
    settings = node.settings
    assert (settings.name, str(settings.role), settings.cluster) == ("Tromsø", "gateway", "west")
    assert (node.port, len(node.addresses), len(settings.subnets)) == (7000, 2, 1)
    assert [(t.peer, [(p.host, p.interface) for p in t.paths]) for t in settings.tunnels] == [
        ("boat", []),
        ("hub", [("192.0.2.1", "wwan0"), ("2001:db8::1", "")]),
    ]
    assert not node.key_file.exists()

    file.unlink()
    assert init("--name a --link nosuch0 --new-key") == 0
    assert "there is no nosuch0" in capsys.readouterr().err
    assert ferryd(["-c", str(file), "--check"]) == 0
    assert len(lines := file.read_text().splitlines()) < 12
    assert all("#" in line for line in lines if line and "nosuch0" not in line)


@pytest.mark.parametrize(("rate", "is_warned"), [("", True), ("--rate 1760bit", False)])
def test_a_duty_cycle_with_kiss_wants_a_rate(init, tmp_path, capsys, rate, is_warned):
    assert init(f"--name hut --serial {tmp_path}/lora --framing kiss --duty-cycle 1% {rate}") == 0
    assert ("has no 'rate', so its 'duty_cycle'" in capsys.readouterr().err) == is_warned


def test_each_flag_of_a_link_belongs_to_the_link_before_it(init, tmp_path, capsys):
    flags = f"--name hut --serial {tmp_path}/lora --baud 115200 --framing KISS --rate 1200bit"
    flags += " --duty-cycle 1% --mtu 255 --preamble 80ms --link lo --rate 800bit"
    assert init(f"{flags} --serial {tmp_path}/cable --duplex full") == 0
    assert f"there is no {tmp_path}/lora at present" in capsys.readouterr().err
    settings = node_file.load(tmp_path / "etc/node.toml").settings
    assert settings.serial_links == (
        SerialSettings(f"{tmp_path}/lora", 115200, Framing.KISS, 255, 0.01, 0.08),
        SerialSettings(f"{tmp_path}/cable", 9600, is_full_duplex=True),
    )
    assert settings.rates == ((f"{tmp_path}/lora", 150), ("lo", 100))


def test_init_warns_of_a_port_that_the_units_do_not_allow():
    unit = (ROOT / "systemd/ferryd.service").read_text()
    assert tuple(re.findall(r"(?m)^DeviceAllow=char-(\w+) rw", unit)) == link_flags.SANDBOXED_PORTS
    null = SerialSettings("/dev/null", 9600)
    (warning,) = link_flags.port_warnings(null, is_for_service=True)
    assert "DeviceAllow=/dev/null" in warning
    assert not list(link_flags.port_warnings(null, is_for_service=False))


def test_init_overwrites_neither_a_file_nor_a_key(init, tmp_path):
    assert init("--name a --new-key") == 0
    before = {path: path.read_bytes() for path in tmp_path.glob("etc/*")}
    assert init("--name b") == init("--name b --new-key") == 1
    assert {path: path.read_bytes() for path in tmp_path.glob("etc/*")} == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ('--name a"\\#', "'name'"),
        ("--name a --address 10.77.0.1", 'such as "10.77.0.1/16"'),
        ("--name a --role mobile --cluster west", "belongs to no cluster"),
        ("--name a --baud 9600", "put --baud after the --serial"),
        ("--name a --link lo --baud 9600", "only to a [[link]] with 'serial'"),
        ("--name a --serial tty --duty-cycle 1", 'could mean "1%" or "100%"'),
        ("--name a --tunnel a", "own name"),
        ("--name a --tunnel hub=", "must not be empty"),
        ("--name a --subnet 10.1.0.0/16", "needs an 'address'"),
        ("--name a --address 10.77.0.1/16 --subnet 10.1.0.1/16", 'write "10.1.0.0/16"'),
        ("--name a --address 10.77.0.1/16 --subnet 0.0.0.0/0", "no default route"),
    ],
)
def test_init_writes_no_file_that_is_not_valid(init, tmp_path, capsys, flags, cause):
    assert init(flags) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_an_instances_file_keeps_to_the_folders_that_its_unit_may_write(capsys):
    assert main(["init", "--instance", "sea", "--print"]) == 0
    node = node_file.parse(Path("sea.toml"), capsys.readouterr().out)
    unit = (ROOT / "systemd/ferryd@.service").read_text().replace("%i", "sea")
    assert f"StateDirectory={node.state_dir.relative_to('/var/lib')}\n" in unit
    assert f"RuntimeDirectory={node.control.parent.relative_to('/run')}\n" in unit


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_examples_pass_the_check_however_they_are_saved(tmp_path, capsys, name, encoding):
    text, file = (resources.files("ferryd.configs") / name).read_text(), tmp_path / name
    file.write_text(text, encoding, newline="\r\n")
    keyfile.write_new_key(tmp_path / "network.key")
    assert ferryd(["-c", str(file), "--check"]) == 0
    assert capsys.readouterr().err == ""
    assert node_file.load(file) == node_file.parse(file, text)


def test_the_template_differs_from_the_unit_in_its_names_alone():
    def settings(name):
        lines = (ROOT / "systemd" / name).read_text().splitlines()
        return "\n".join(line for line in lines if not line.startswith("#"))

    template = re.sub("[- ]%i(?=\n)", "", settings("ferryd@.service"))
    assert template.replace("%i", "ferryd") == settings("ferryd.service")


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    for _ in range(2):
        result = run("ferry", "install", "--root", root, umask=0o077)
        assert (result.returncode, result.stderr) == (0, "")
    return root


def test_install_names_this_copy_in_files_that_all_can_read_and_removes_only_those(
    staged, tmp_path
):
    root = shutil.copytree(staged, tmp_path / "root", symlinks=True)
    assert (root / "usr/local/bin/ferry").resolve() == (BIN / "ferry").resolve()
    unit = (root / "etc/systemd/system/ferryd.service").read_text()
    assert f"ExecStart={(BIN / 'ferryd').resolve()} -c /etc/ferryd/ferryd.toml" in unit
    assert (root / "usr/local/share/man/man5/ferryd.toml.5").read_text().count("old_key_file")
    assert "ferryd" in (root / "usr/local/share/bash-completion/completions/ferry").read_text()
    assert all(path.stat().st_mode & 0o004 for path in staged.rglob("*"))
    (theirs := root / "etc/systemd/system/ferryd-backup.service").touch()
    assert run("ferry", "install", "--root", root, "--remove").returncode == 0
    assert [path for path in root.rglob("*") if not path.is_dir()] == [theirs]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("name", ["ferryd.service", "ferryd@.service"])
def test_systemd_accepts_the_unit_and_rates_it_well(staged, name):
    unit = staged / "etc/systemd/system" / name
    for check in (["verify", "--man=no"], ["security", "--offline=true", "--threshold=25"]):
        result = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "ferryd" not in result.stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_the_rule_and_the_unit_for_sticks_come_only_when_asked_for(staged, tmp_path):
    assert not list(staged.rglob("*stick*"))
    assert run("ferry", "install", "--root", tmp_path, "--stick", 'a", RUN+="x').returncode == 2
    assert run("ferry", "install", "--root", tmp_path, "--stick", "POST").returncode == 0
    assert (
        'ID_FS_LABEL}=="POST"' in (tmp_path / "etc/udev/rules.d/90-ferryd-stick.rules").read_text()
    )
    unit = tmp_path / "etc/systemd/system/ferryd-stick@.service"
    assert f"{(BIN / 'ferry').resolve()} /dev/%I" in unit.read_text()
    result = subprocess.run(["systemd-analyze", "verify", "--man=no", unit], capture_output=True)
    assert (result.returncode, b"ferryd" in result.stderr) == (0, False), result.stderr
    assert run("ferry", "install", "--root", tmp_path, "--remove").returncode == 0
    assert not list(tmp_path.rglob("*stick*"))
