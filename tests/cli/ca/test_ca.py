"""`ferry ca`, and the node files that name its credentials. No daemon runs."""

import io
import json
import shutil
import textwrap
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pytest

from ferryd.cli.main import main as ferry_main
from ferryd.daemon.config.credential_file import read_credential
from ferryd.daemon.main import main as ferryd_main


def call(main, line):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            status = main(line.split())
        except SystemExit as exit:
            status = exit.code
    return status, out.getvalue(), err.getvalue()


def ferry(line, status=0):
    found, out, err = call(ferry_main, line)
    assert found == status, err
    return err if status else out


def check(*lines, name="west"):
    Path("node.toml").write_text("\n".join([f'name = "{name}"', *lines]))
    return call(ferryd_main, "-c node.toml --check")


def states():
    return [(e["name"], e["state"]) for e in json.loads(ferry("ca list ca --json"))["records"]]


@pytest.fixture(autouse=True)
def authority(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ferry("ca init ca")
    ferry("ca issue ca west --address 10.77.0.1/16 --address 192.168.7.0/24 --out west.cred")


WEST = 'credential = "west.cred"'


def test_a_credential_is_one_private_file_that_carries_the_earlier_certificates():
    ferry("ca issue ca east --out east.cred")
    assert [each.name for each in read_credential(Path("east.cred")).roster] == ["west", "east"]
    modes = {str(p): p.stat().st_mode & 0o777 for p in map(Path, ("ca", "east.cred"))}
    assert modes == {"ca": 0o700, "east.cred": 0o600}
    secret = Path("east.cred").read_text().split("secret: ")[1].split()[0]
    assert not any(secret in each.read_text() for each in Path("ca").iterdir())


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([WEST, 'address = "10.77.0.2/16"'], "'address' has 10.77.0.2/16, which the credential"),
        ([WEST, 'address = "10.77.0.1/16"', 'subnets = "192.168.0.0/16"'], "'subnets' has"),
        (['key_file = "west.cred"'], "is a credential; name it as 'credential'"),
        (['credential = "ca/records"'], "has no 'secret'"),
        (['credential = "ca/authority.key"'], "has no certificate"),
        (['credential = "node.toml"'], "is not a file of `ferry ca`"),
        (['credential = "lost.cred"'], "make one with `ferry ca issue`"),
        ([], 'or else credential = "west.cred"'),
        ([WEST, 'key_file = "a"', 'old_key_file = "b"'], "finish one change of key first"),
        ([WEST, 'accept_from = ["no such"]'], "'accept_from' is"),
    ],
)
def test_a_node_file_that_its_credential_does_not_fit_is_refused_with_the_cure(lines, words):
    status, _, error = check(*lines)
    assert (status, words in error) == (2, True), error


def test_a_credential_fits_only_its_own_name_and_any_part_of_its_subnets():
    assert check(WEST, 'address = "10.77.0.1/24"', 'subnets = "192.168.7.128/25"')[0] == 0
    assert check(WEST, name="WEST")[0] == 0
    assert "the credential is that of west" in check(WEST, name="east")[2]


def test_a_name_too_long_for_a_serial_handshake_is_told():
    ferry(f"ca issue ca {(name := 'x' * 63)} --out long.cred")
    lines = ['credential = "long.cred"', "[[link]]", 'serial = "/dev/ttyS0"', "baud = 9600"]
    assert "set 'mtu' for /dev/ttyS0" in check(*lines, name=name)[2]
    assert check(*lines, "mtu = 220", name=name)[0] == 0


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("record:", "RECORD :").encode(),
        lambda text: "\n".join(textwrap.fill(line, 40) for line in text.split("\n")).encode(),
        lambda text: (text + text).encode(),
    ],
    ids=["windows", "utf-16", "case", "wrapped", "pasted twice"],
)
def test_a_credential_survives_the_ways_that_people_save_it(save):
    Path("copy").write_bytes(save(Path("west.cred").read_text()))
    assert read_credential(Path("copy")) == read_credential(Path("west.cred"))


def test_a_credential_that_is_cut_short_anywhere_is_refused():
    text = Path("west.cred").read_text().rstrip()
    for end in range(0, len(text), 7):
        Path("west.cred").write_text(text[:end])
        assert check(WEST)[0] == 2


def test_a_node_can_make_its_own_key_and_only_get_it_signed():
    key = ferry("ca request east.cred").strip()
    assert ferry("ca request east.cred").strip() == key
    assert "append the authority's answer" in check('credential = "east.cred"', name="east")[2]
    ferry(f"ca issue ca east --public-key {key} --out answer")
    assert "secret:" not in Path("answer").read_text()
    with Path("east.cred").open("a") as file:
        file.write(Path("answer").read_text())
    assert check('credential = "east.cred"', name="east")[0] == 0
    ferry("ca revoke ca east --out news")
    assert "make a new one" in ferry(f"ca issue ca east --public-key {key} --out answer", 2)


def test_a_later_record_voids_the_earlier_ones_of_its_name():
    ferry("ca issue ca West --out west.cred")
    for _ in range(2):
        ferry("ca revoke ca west --out news")
    assert states() == [("west", "void"), ("West", "void"), ("West", "revocation")]
    assert "secret:" not in Path("news").read_text()
    assert "network:" not in Path("news").read_text()


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("ca init ca", 1, "never overwritten"),
        ("ca issue ca east --out west.cred", 1, "is not overwritten"),
        ("ca issue ca east --out ca/authority.key", 1, "is not overwritten"),
        ("ca issue ca east --out ca/records", 1, "is not overwritten"),
        ("ca issue ca east --out no/folder", 1, "its folder is missing"),
        ("ca issue ca east --address 10.77.0.1/16 --out x", 2, "which is west's"),
        ("ca issue ca east --address 10.77.0.0/16 --out x", 2, "overlaps 10.77.0.1"),
        ("ca issue ca east --address 0.0.0.0/0 --out x", 2, "must be unicast"),
        ("ca issue ca east --address east --out x", 2, "must be an address"),
        ("ca issue ca east --public-key AAAA --out x", 2, "128 characters"),
        ("ca issue ca ../east --out x", 2, "must start with a letter"),
        ("ca issue nowhere east --out x", 2, "`ferry ca init`"),
        ("ca revoke ca wset --out x", 2, "did you mean 'west'"),
        ("ca revoke ca west --out west.cred", 1, "is not overwritten"),
    ],
)
def test_a_mistake_is_named_and_signs_nothing(line, status, words):
    before = Path("west.cred").read_bytes()
    assert words in ferry(line, status)
    assert (states(), Path("west.cred").read_bytes()) == ([("west", "valid")], before)


def test_the_files_of_two_authorities_are_not_mixed():
    ferry("ca init other")
    shutil.copy("other/records", "ca/records")
    assert "two authorities" in ferry("ca issue ca east --out x", 2)


def test_a_revocation_that_reaches_no_node_says_so():
    check(WEST, 'control = "none.sock"')
    assert "has revoked west, but no node knows" in ferry("ca revoke ca west -c node.toml", 1)


def test_init_makes_an_authority_and_the_first_credential_in_one_command():
    ferry("init -c first.toml --name base --address 10.77.0.9/16 --new-ca root/ca")
    assert call(ferryd_main, "-c first.toml --check")[0] == 0
    advice = ferry("init -c second.toml --name hut --address 10.77.0.8/16 --credential")
    assert "`ferry ca issue DIR hut --address 10.77.0.8/16 --out FILE`" in advice
    ferry("ca issue root/ca hut --address 10.77.0.8/16 --out hut.cred")
    assert call(ferryd_main, "-c second.toml --check")[0] == 0
