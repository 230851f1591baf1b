"""Debian's packages, unpacked below build/ and not installed."""

import subprocess

from support.releases import ROOT

BUILD = ROOT / "build"


def unpacked(folder, suite, architecture, *packages, alone=False):
    """Unpack packages, with their dependencies unless `alone`, and return build/`folder`."""
    command = [ROOT / "scripts/unpack-debs", *["--alone"] * alone, BUILD / folder]
    subprocess.run([*command, suite, architecture, *packages], check=True)
    return BUILD / folder


def archive():
    return subprocess.check_output([ROOT / "scripts/debian-archive"], text=True).strip()
