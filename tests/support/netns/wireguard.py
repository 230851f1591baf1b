"""Fetches wireguard-go for the benchmarks from Debian 13, since Debian 12's lacks the offloads."""

import subprocess
from functools import cache

from support.hosts.debian import unpacked


@cache
def _folder():
    architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    return unpacked("wireguard-go", "trixie", architecture, "wireguard-go", alone=True)


def wireguard_go():
    return _folder() / "usr/bin/wireguard-go"


def wireguard_go_version():
    """Return the Debian package's version, since the program's own `--version` lags behind."""
    return (_folder() / ".versions").read_text().split()[1]
