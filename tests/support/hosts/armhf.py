"""A minimal Debian 12 for 32-bit ARM, whose programs run under qemu.

qemu is registered with binfmt_misc inside a user namespace, so the machine's own binfmt_misc is
never changed. A user namespace has its own from Linux 6.7 on; earlier kernels refuse the mount.
"""

import os
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest

from support.netns.daemons import ENVIRONMENT

from .debian import BUILD, archive, unpacked

SUITE = "bookworm"
TIMEOUT = 3600
"""The limit on one script, in seconds. Under emulation, apt and pip take minutes."""

_ELF_FOR_ARM = r"\x7fELF\x01\x01\x01" + r"\x00" * 9 + r"\x02\x00\x28\x00"
_ELF_MASK = r"\xff" * 7 + r"\x00" + r"\xff" * 8 + r"\xfe\xff\xff\xff"
_UNSHARE = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
_ENTER = """
mount -t binfmt_misc binfmt_misc /proc/sys/fs/binfmt_misc
printf %s "$1" >/proc/sys/fs/binfmt_misc/register
mount -t proc proc "$2/proc"
exec chroot "$2" sh -exc "$3"
"""


def qemu():
    folder = unpacked("hosts/qemu-user", SUITE, "amd64", "qemu-user-static", alone=True)
    return folder / "usr/bin/qemu-arm-static"


def fresh_root(folder):
    """Copy a root file system to `folder`, with this machine's settings for reaching registries.

    debootstrap makes the original on first use.
    """
    probe = ["mount", "-t", "binfmt_misc", "none", "/proc/sys/fs/binfmt_misc"]
    if subprocess.run(["unshare", "--map-root-user", "--mount", *probe]).returncode:
        pytest.skip("a binfmt_misc of our own needs Linux 6.7, and user namespaces")
    bare = BUILD / "hosts/armhf"
    if not (done := bare / ".bootstrapped").exists():
        shutil.rmtree(bare, ignore_errors=True)
        first_stage = ["debootstrap", "--foreign", "--variant=minbase", "--arch=armhf", SUITE]
        subprocess.run([*_UNSHARE, *first_stage, bare, archive()], check=True, env=ENVIRONMENT)
        # With `container=lxc`, debootstrap makes no device nodes, which a user namespace forbids.
        run_in(bare, "container=lxc /debootstrap/debootstrap --second-stage")
        done.touch()
    subprocess.run(["cp", "--archive", bare, folder], check=True)
    (folder / "etc/apt/sources.list").write_text(f"deb {archive()} {SUITE} main\n")
    (folder / "etc/apt/apt.conf.d/unattended").write_text('APT::Get::Assume-Yes "true";\n')
    (folder / "etc/dpkg/dpkg.cfg.d/unattended").write_text("force-unsafe-io\n")
    for name in ("etc/hosts", "etc/resolv.conf"):
        shutil.copy(Path("/", name), folder / name)
    shutil.copy(ssl.get_default_verify_paths().cafile, folder / "etc/authorities.pem")
    return folder


def run_in(root, script):
    """Run a shell script as root inside `root`. The first line that fails also fails the test."""
    rule = f":arm:M::{_ELF_FOR_ARM}:{_ELF_MASK}:{qemu()}:F"
    once_mapped = ["unshare", "--user", "sh", "-c", 'echo; read go; exec "$@"', "-"]
    registries = ("http_proxy", "https_proxy", "no_proxy", "PIP_INDEX_URL")
    environment = {name: os.environ[name] for name in registries if name in os.environ} | {
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "DEBIAN_FRONTEND": "noninteractive",
        "PIP_CERT": "/etc/authorities.pem",
    }
    with subprocess.Popen(
        [*once_mapped, *_UNSHARE, "sh", "-ec", _ENTER, "-", rule, root, script],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=environment,
        text=True,
    ) as shell:
        try:
            shell.stdout.readline()
            for kind in ("uid", "gid"):  # packages own files as several users
                Path(f"/proc/{shell.pid}/{kind}_map").write_text("0 0 65536")
            output = shell.communicate("\n", timeout=TIMEOUT)[0]
        finally:
            shell.kill()
    assert shell.returncode == 0, output[-5000:]
    return output
