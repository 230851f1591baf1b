"""The scripts behind `make` work on a machine with nothing installed yet."""

import os
import subprocess

import pytest

from support.releases import ROOT, export

NO_LIBVIRT_YET = """
    for folder in /var/lib /var/log /var/cache; do mount -t tmpfs tmpfs $folder; done
    exec "$@"
"""


@pytest.fixture
def scripts(request, tmp_path):
    if release := request.config.getoption("release"):
        export(release, tmp_path)
        return tmp_path / "scripts"
    return ROOT / "scripts"


def run_with_stubs(stubs, folder, *command):
    """Run a command with each program named in `stubs` replaced by its line of shell."""
    (folder := folder / "stand-ins").mkdir()
    for name, line in stubs.items():
        (folder / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "FERRY_EMULATE": "1"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("apt_status", [0, 100], ids=["apt brings nothing", "apt fails"])
def test_need_tools_fails_and_names_a_tool_that_it_could_not_get(scripts, tmp_path, apt_status):
    stubs = {"id": "echo 0", "apt-get": f"exit {apt_status}"}

    result = run_with_stubs(stubs, tmp_path, scripts / "need-tools", "sh", "no-such-tool")

    assert result.returncode == 1
    assert "no-such-tool" in result.stderr


def test_need_tools_lets_a_user_without_root_go_on(scripts, tmp_path):
    stubs = {"id": "echo 1000", "apt-get": "exit 100"}

    result = run_with_stubs(stubs, tmp_path, scripts / "need-tools", "no-such-tool")

    assert result.returncode == 0
    assert "sudo apt-get install no-such-tool" in result.stderr


@pytest.mark.usefixtures("namespaces")
def test_with_libvirt_makes_the_folders_that_libvirtd_expects(scripts, tmp_path):
    stubs = dict.fromkeys(["vagrant", "qemu-system-x86_64", "dnsmasq"], "true")
    stubs["libvirtd"] = "touch /var/log/libvirt/libvirtd.log"
    (box := tmp_path / "box").touch()
    fresh_machine = ["unshare", "--mount", "sh", "-ec", NO_LIBVIRT_YET, "-"]

    command = [*fresh_machine, scripts / "with-libvirt", box, "echo", "it ran"]
    result = run_with_stubs(stubs, tmp_path, *command)

    assert "it ran" in result.stdout, result.stderr
