"""The node file: its keys, the encodings that it may be saved in, and its error messages."""

import base64
from dataclasses import replace
from importlib import resources

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import keyfile, node_file
from ferryd.daemon.main import main
from ferryd.protocol.common.settings import FlowWeight, Mode, Role, Tuning
from ferryd.scheduler.queueing.cargo_class import CargoClass

MINIMAL = 'name = "west"\nkey_file = "network.key"\n'
"""A node file with only the required keys."""
FULL = """\
name = "tromsø-gw"
key_file = "network.key"
address = ["10.77.0.2/16", "fd77::2/64"]
role = "gateway"
cluster = "west"
state_dir = "state"
control = "control.sock"
port = 7000
device = "sea0"
mtu = 1280
mark = 0x100

[[weight]]
to = "east"
port = 5000
weight = 2.5

[[link]]
interface = "wlan0"
mtu = 576

[routing]
mode = "two-scale"
queue_price = 0.1
time_scale = 500
period = "2s"
contact_packets = 700
release_packets = 4
shadows = 6
loop_prevention = false
lifetime = "2 days"
local_lifetime = "250ms"
memory = "1.5 MiB"

[store]
quota = "30 GB"
compress = false
"""
"""A node file that sets many keys to values other than their defaults."""


@pytest.fixture
def file(tmp_path):
    keyfile.write_new_key(tmp_path / "network.key")
    return tmp_path / "node.toml"


def load(file, content):
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return node_file.load(file)


@pytest.fixture
def check_error(file, capsys):
    """A function that runs `ferryd --check` on the bad file, and returns its one-line error."""

    def check():
        assert main(["-c", str(file), "--check"]) == 2
        out, err = capsys.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        assert str(file) in err
        return err

    return check


def test_the_defaults_are_those_of_the_manual(file):
    node = load(file, MINIMAL)
    settings = node.settings
    assert (settings.role, settings.cluster, node.addresses) == (Role.NODE, "default", ())
    assert (node.port, node.mtu, settings.lifetime_seconds) == (7477, 1380, 3600)
    assert (str(node.control), str(node.state_dir)) == (
        "/run/ferryd/control.sock",
        "/var/lib/ferryd",
    )


def test_every_key_takes_effect_and_paths_start_at_the_files_folder(file):
    node = load(file, FULL)
    assert node.settings.quota_bytes == 30 * 10**9
    assert not node.settings.compresses
    settings = node.settings
    assert (settings.name, settings.role, settings.cluster) == ("tromsø-gw", Role.GATEWAY, "west")
    assert list(map(str, node.addresses)) == ["10.77.0.2/16", "fd77::2/64"]
    assert {path.parent for path in (node.key_file, node.control, node.state_dir)} == {file.parent}
    assert (node.port, node.device, node.mtu) == (7000, "sea0", 1280)
    assert node.links == (node_file.LinkConfig("wlan0", 576),)
    assert (settings.lifetime_seconds, settings.local_lifetime_seconds) == (172800, 0.25)
    assert settings.memory_bytes == 1_572_864
    assert (settings.mode, settings.tuning) == (
        Mode.TWO_SCALE,
        Tuning(0.1, 500, 2, 700, 4, 6, False),
    )
    assert (node.mark, settings.weights) == (256, (FlowWeight("east", 2.5, 5000),))


@pytest.mark.parametrize(
    "saved",
    [
        pytest.param(FULL.encode("utf-8-sig"), id="BOM"),
        pytest.param(FULL.replace("\n", "\r\n"), id="CRLF"),
        pytest.param(FULL.replace("\n", "\r"), id="CR"),
        pytest.param(FULL.replace("\n", "\r\n").encode("utf-16"), id="UTF-16"),
        pytest.param(FULL.encode("utf-16-be"), id="UTF-16 without a mark"),
        pytest.param(FULL.encode("utf-32"), id="UTF-32"),
        pytest.param(FULL.replace(" = ", "\t=\t").replace("\n", "  \n  "), id="spacing"),
        pytest.param(FULL.replace("key_file", "Key-File").replace("[link", "[LINK"), id="keys"),
        pytest.param(FULL.replace('"gateway"', '" Gateway"').replace("MiB", "mib"), id="values"),
    ],
)
def test_a_file_as_people_save_it_means_the_same(file, saved):
    assert load(file, saved) == load(file, FULL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MINIMAL + '[[weight]]\nto = "east"\nweight = 0', "must be a number from 0.001 to 1000000"),
        (MINIMAL + '[[weight]]\nto = "WEST"\nweight = 2', "is this node's own name"),
        (MINIMAL + '[[weight]]\nto = "east"\nweight = 2\n' * 2, "names east a second time"),
        (MINIMAL + "[routing]\nshadows = 1", "must be 0 for none, or from 2"),
        (MINIMAL + 'adress = "10.0.0.1/8"', "unknown key 'adress'; did you mean 'address'?"),
        (MINIMAL + '[[link]]\ninterfce = "a"', "'link[1].interfce'; did you mean 'interface'?"),
        (MINIMAL + '[routing]\nrole = "gateway"', "go above the first [table]"),
        (MINIMAL + 'lifetime = "1h"', "'lifetime' is misplaced; put it below a line [routing]"),
        (MINIMAL + 'Local-Lifetime = "1s"', "'local_lifetime' is misplaced"),
        (MINIMAL + 'device = "a"\n[[link]]\ninterface = "a"', "'device' is also a [[link]]"),
        (MINIMAL + 'address = "10.77.0.2/0"', '"10.77.0.2/16"'),
        (MINIMAL + 'address = "fe80::1/64"', "ordinary unicast"),
        (MINIMAL + 'port = "7477"', "'port' is \"7477\", but must be an integer, without quotes"),
        (MINIMAL + "port = true", "must be an integer"),
        (MINIMAL + "port = 70000", "from 1 to 65535"),
        (MINIMAL + "role = 5", "'role' is 5, but must be a string"),
        (MINIMAL + 'role = "gatway"', "did you mean 'gateway'?"),
        (MINIMAL + 'role = "mobile"\ncluster = "west"', "a mobile belongs to no cluster"),
        (MINIMAL + 'address = "10.77.0.2"', '"10.77.0.2/16"'),
        (MINIMAL + 'address = "10.77.0.0/16"', '"10.77.0.1/16"'),
        (MINIMAL + 'address = "10.77.0.256/16"', "must be an IP address"),
        (MINIMAL + 'address = "224.0.0.1/8"', "unicast"),
        (MINIMAL + 'address = ["10.0.0.1/8", "10.0.0.1/16"]', "twice"),
        (MINIMAL + '[link]\ninterface = "a"', "write [[link]]"),
        (MINIMAL + "[[link]]", "'link[1].interface' is missing"),
        (MINIMAL + '[[link]]\ninterface = "a"\n' * 2, "names a a second time"),
        (MINIMAL + '[[link]]\ninterface = "much-too-long-a-name"', "at most 15 bytes"),
        (MINIMAL + '[routing]\nlifetime = "soon"', "must be a duration"),
        (MINIMAL + "[routing]\nlifetime = 1h", "go in quotes"),
        (MINIMAL + '[routing]\nmemory = "1kB"', "from 1MB"),
        (MINIMAL + '[routing]\nmode = "fast"', "must be one of: carry"),
        (MINIMAL + 'Name = "east"', "'name' is given twice"),
        (MINIMAL + "role = \u201cnode\u201d", "straight quotes"),
        (MINIMAL + "port =\u00ad1", "an invisible character, U+00AD"),
        (f"```toml\n{MINIMAL}```", "remove the ``` lines"),
        (MINIMAL + '"\\u001b[2J\\n" = 1', "\\x1b[2J\\n"),
        (MINIMAL.replace("west", "../west"), "must start with a letter or digit"),
        (MINIMAL.replace("west", "tromsø").encode("latin-1"), "line 1 is not UTF-8"),
        (MINIMAL.replace("network.key", "lost.key"), "ferry keygen"),
        (MINIMAL.replace("network.key", "node.toml"), "is not a network key"),
        (MINIMAL.replace("network.key", "."), "is a folder"),
        ('name = "west"', "'key_file' is missing"),
        ("", "'name' is missing"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * 1_000_001, "larger than"),
    ],
    ids=lambda value: repr(value[-32:]),
)
def test_a_mistake_is_named_in_one_line(file, check_error, content, message):
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert message in check_error()


def test_a_missing_file_says_how_to_name_another(check_error):
    assert "-c FILE or $FERRYD_CONFIG" in check_error()


def test_check_passes_the_example_and_changes_nothing(file, capsys, monkeypatch):
    file.write_text((resources.files("ferryd.configs") / "node.toml").read_text())
    before = sorted(file.parent.iterdir())
    monkeypatch.setenv("FERRYD_CONFIG", str(file))
    assert main(["--check"]) == 0
    out, err = capsys.readouterr()
    assert (out.startswith("ok: gateway west-gw in cluster west"), err) == (True, "")
    assert sorted(file.parent.iterdir()) == before


def test_check_warns_of_settings_that_are_valid_but_probably_mistakes(file, capsys):
    load(file, MINIMAL + 'address = "10.77.0.2/32"').key_file.chmod(0o644)
    assert main(["-c", str(file), "--check"]) == 0
    warnings = capsys.readouterr().err
    assert "covers no other node" in warnings
    assert "chmod 600" in warnings
    assert "no [[link]]" in warnings


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_key_survives_being_pasted_and_saved(file, encoding):
    key, copy = bytes(range(32)), file.parent / "copy.key"
    text = base64.b64encode(key).decode()
    copy.write_bytes(f" {text[:20]}\r\n{text[20:]} \r\n".encode(encoding))
    assert replace(load(file, MINIMAL), key_file=copy).read_keys() == ((key,), None)


def test_carries_is_read_for_links_and_tunnels_in_any_letter_case(tmp_path):
    tables = '[[link]]\ninterface = "a"\nCarries = "URGENT"\n[[link]]\ninterface = "b"\n'
    tables += '[[tunnel]]\npeer = "hub"\ncarries = "normal"'
    settings = node_file.parse(tmp_path / "node.toml", MINIMAL + tables).settings
    assert settings.carries == (("a", CargoClass.URGENT),)
    assert settings.tunnels[0].carries is CargoClass.NORMAL


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[link]]\ninterface = "a"\ncarries = "all"', "one of: urgent, normal, bulk"),
        ('[[tunnel]]\npeer = "a"\ncarries = ["urgent", "normal"]', "only the lowest class"),
        ('carries = "urgent"', r"\[\[link\]\] or \[\[tunnel\]\]"),
    ],
)
def test_a_mistake_in_carries_names_its_cure(tmp_path, text, message):
    with pytest.raises(BadInputError, match=message):
        node_file.parse(tmp_path / "node.toml", MINIMAL + text)
