"""The node file's tables [[tunnel]] and [[relay]]."""

import re
from pathlib import Path

import pytest

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.config import node_file
from ferryd.protocol.common.settings import PathSettings, TunnelMode, TunnelSettings

MINIMAL = 'name = "boat"\nkey_file = "key"\naddress = "10.77.0.2/16"\n'
"""The top of a node file, to which each test adds tables."""
TUNNEL = '[[tunnel]]\npeer = "hub"\n'
"""A valid [[tunnel]] with no paths."""
RELAY = '[[relay]]\nport = 7478\nto = "192.0.2.1"\nrate = "2Mbit"\n'
"""A valid [[relay]]."""
MANUAL = (Path(__file__).parents[3] / "docs/tunnels.md").read_text()
"""The manual's page on tunnels, whose example files must load."""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "node.toml").write_text(text)
        return node_file.load(tmp_path / "node.toml")

    return load


def remote(text):
    return f'{TUNNEL}paths = [{{ remote = "{text}" }}]'


def test_a_peers_name_is_all_that_the_called_end_needs(load):
    assert load(MINIMAL + TUNNEL).settings.tunnels == (TunnelSettings("hub", TunnelMode.ADAPTIVE),)


@pytest.mark.parametrize(
    ("written", "host", "port"),
    [
        ("192.0.2.1", "192.0.2.1", 7477),
        (" 192.0.2.1 : 53 ", "192.0.2.1", 53),
        ("2001:DB8::1", "2001:db8::1", 7477),
        ("[2001:db8:0::1]:9", "2001:db8::1", 9),
        ("[::ffff:192.0.2.1]", "192.0.2.1", 7477),
        ("Hub.Example.org:80", "hub.example.org", 80),
    ],
)
def test_a_remote_may_be_written_in_any_usual_form(load, written, host, port):
    (tunnel,) = load(MINIMAL + remote(written)).settings.tunnels
    assert tunnel.paths == (PathSettings(host, port, "", False),)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("[[tunnel]]", "peer"),
        ('[[tunnel]]\npeer = "BOAT"', "is this node's own name"),
        (TUNNEL * 2, "names hub a second time"),
        (TUNNEL + 'mode = "fec"', "fixed-fec"),
        (TUNNEL + "redundancy = 2", "means nothing in mode adaptive"),
        (TUNNEL + 'mode = "aimd"\nredundancy = 0.5', "must be an integer"),
        (TUNNEL + 'paths = ["192.0.2.1"]', "remote ="),
        (TUNNEL + 'paths = [{ remot = "192.0.2.1" }]', "did you mean 'remote'?"),
        (TUNNEL + 'paths = [{ remote = "a.b" }, { remote = "A.B:7477" }]', "repeats a path"),
        (remote("192.0.2.1:0"), "port from 1 to 65535"),
        (remote("192.0.2.300"), 'like "192.0.2.1:7477"'),
        (remote(""), "remote"),
        (remote("224.0.0.1"), "unicast"),
        (remote("fe80::1"), "needs an 'interface'"),
        (remote("10.77.0.1"), "leads back into ferryd"),
        (RELAY.replace("7478", "7477"), "uses already"),
        (RELAY * 2, "uses already"),
        (RELAY.replace("192.0.2.1", "hub.example"), "must be an IP address"),
        (RELAY.replace('rate = "2Mbit"', ""), "rate"),
    ],
)
def test_a_mistake_is_named(load, tables, message):
    with pytest.raises(BadInputError, match=re.escape(message)):
        load(MINIMAL + tables)


@pytest.mark.parametrize("text", re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL))
def test_the_manuals_files_load(load, text):
    node = load(text)
    assert node.settings.tunnels or node.relays
