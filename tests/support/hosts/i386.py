"""Debian 13's Python for 32-bit x86, with its numpy and cryptography, run in place.

Its `time_t`, its `long` and numpy's default integer have 32 bits, as on 32-bit ARM under
Debian 12. Debian 12's own cryptography is too old for us, and PyPI has none for this processor.
"""

import shlex
import subprocess
import sysconfig
from pathlib import Path

from .debian import unpacked

_PACKAGES = ["python3", "python3-cryptography", "python3-numpy"]
_LIBRARIES = ["", "blas", "lapack"]
_FIND_FERRYD = "import ferryd.daemon as it; print(it.__path__[0])"
_MAINS = {"ferry": "ferryd.cli.main", "ferryd": "ferryd.daemon.main"}


def commands_like(commands, folder):
    """Fill `folder` with a 32-bit `python`, `ferryd` and `ferry`, of the code in `commands`."""
    root = unpacked("hosts/i386", "trixie", "i386", *_PACKAGES)
    libraries = ":".join(str(root / "usr/lib/i386-linux-gnu" / each) for each in _LIBRARIES)
    package = subprocess.check_output([commands / "python", "-c", _FIND_FERRYD], text=True)
    # Debian's 32-bit packages shadow our 64-bit builds. Our other dependencies are pure Python.
    path = [Path(package).parents[1], root / "usr/lib/python3/dist-packages"]
    path += [sysconfig.get_path("purelib")]
    python = ["env", f"PYTHONHOME={root}/usr", f"PYTHONPATH={':'.join(map(str, path))}"]
    python += [f"OPENSSL_MODULES={root}/usr/lib/i386-linux-gnu/ossl-modules"]
    python += [root / "lib/ld-linux.so.2", "--library-path", libraries, root / "usr/bin/python3"]

    lines = {"python": python}
    for name, module in _MAINS.items():
        lines[name] = [*python, "-c", f"from {module} import main; raise SystemExit(main())"]
    folder.mkdir()
    for name, words in lines.items():
        (folder / name).write_text(f'#!/bin/sh\nexec {shlex.join(map(str, words))} "$@"\n')
        (folder / name).chmod(0o755)
    return folder
