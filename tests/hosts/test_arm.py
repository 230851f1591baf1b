"""The manual's steps for 32-bit ARM, on a bare Debian 12 under qemu.

No daemon runs there, since qemu does not pass on all of its socket options, such as SO_MARK.
"""

import re
import shutil
import subprocess

import pytest

from support.hosts import armhf
from support.releases import ROOT, export

HANDSHAKE = """
import ferryd.daemon.service
from ferryd.protocol.security.noise import Initiator, Responder

key = bytes(32)
one = Initiator(key, b"", b"1" * 32, b"hello")
answer, keys = Responder(key, b"", one.message).finish(b"2" * 32, b"welcome")
assert one.finish(answer) == (b"welcome", keys)
"""
USE = """
    /opt/ferryd/bin/python /check.py
    /opt/ferryd/bin/ferry install --root /image
"""


def first_block(page, after):
    text = (ROOT / "docs" / page).read_text()
    return re.search(rf"{after}.*?```\w+\n(.*?)```", text, re.DOTALL)[1]


def copy_source(release, folder):
    folder.mkdir()
    if release:
        export(release, folder)
    else:
        files = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT)
        copy = ["xargs", "-0", "cp", "--parents", "--target-directory", folder]
        subprocess.run(copy, input=files, cwd=ROOT, check=True)


@pytest.fixture
def root(debian, namespaces, tmp_path):
    yield armhf.fresh_root(tmp_path / "root")
    shutil.rmtree(tmp_path / "root")


def test_the_manuals_steps_install_a_working_cipher_and_code_with_no_compiler(request, root):
    copy_source(request.config.getoption("release"), root / "clone")

    armhf.run_in(root, "cd /clone\n" + first_block("deploying.md", after="On 32-bit ARM"))

    assert not list(root.glob("usr/bin/*gcc*"))
    (root / "check.py").write_text(HANDSHAKE + first_block("coding.md", after="# Coding"))
    armhf.run_in(root, USE)
    assert (root / "image/etc/systemd/system/ferryd.service").exists()
