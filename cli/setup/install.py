"""`ferry install`: installs the systemd units, the service's user, manual pages and completion.

The units run the copy of ferryd that this command belongs to.
"""

import argparse
import os
import re
import shutil
import stat
import sys
import sysconfig
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from ferryd.cli.common.output import warn
from ferryd.daemon.common.errors import FerryError, printable

from . import completion

UNIT_FOLDER = Path("etc/systemd/system")
"""The folder for the systemd units, relative to the installation's root."""
LOCAL_PREFIX = Path("usr/local")
"""The prefix for commands, manual pages and completion, relative to the installation's root."""
PACKAGED_DAEMON = "/usr/local/bin/ferryd"
"""The daemon's path as written in the packaged unit files. `ferry install` replaces it with the
path of this installation's `ferryd`."""
PACKAGED_COMMAND = "/usr/local/bin/ferry "
"""The same for `ferry`, in the unit for sticks."""
PACKAGED_LABEL = '"FERRY"'  # the label in the packaged udev rule, which `--stick` replaces
_COMPLETIONS = {
    "bash": ("bash-completion/completions/ferry", "bash-completion/completions/ferryd"),
    "zsh": ("zsh/site-functions/_ferry",),
    "fish": ("fish/vendor_completions.d/ferry.fish", "fish/vendor_completions.d/ferryd.fish"),
}
"""Where each shell looks for a command's completion script, below /usr/local/share."""
_HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
"""The folders that the unit's ProtectHome= and PrivateTmp= hide from the service."""


def add_options(parser: argparse.ArgumentParser, make_parser: completion.ParserFactory) -> None:
    parser.add_argument(
        "--root", metavar="DIR", type=Path, help="only write the files, below this folder"
    )
    parser.add_argument(
        "--remove", action="store_true", help="take them out again; node files, keys and data stay"
    )
    parser.add_argument(
        "--stick",
        metavar="LABEL",
        type=_label,
        help="also run `ferry stick` whenever a stick with this label is plugged in",
    )
    parser.set_defaults(run=lambda arguments: _run(arguments, make_parser))


def _label(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,11}", text):
        raise argparse.ArgumentTypeError(
            "must be up to 11 ASCII letters, digits, - and _, as on FAT"
        )
    return text


def _run(arguments: argparse.Namespace, make_parser: completion.ParserFactory) -> None:
    root, is_live = arguments.root or Path("/"), arguments.root is None
    if is_live and os.geteuid():
        raise FerryError("only root can install a service; use sudo, or --root DIR to stage it")
    try:
        scripts = _scripts()
        files = _files(scripts, make_parser)
        if arguments.stick or arguments.remove:
            files = chain(files, _stick_files(scripts, arguments.stick))
        (_remove if arguments.remove else _install)(root, scripts, files, is_live=is_live)
    except OSError as error:
        raise FerryError(f"cannot change {error.filename}: {error.strerror}") from None


def _install(
    root: Path, scripts: Path, files: Iterator[tuple[Path, str]], *, is_live: bool
) -> None:
    if is_live:
        _check_machine(scripts)
    for path, text in files:
        _write(root / path, text)
    for link, script in _links(root, scripts):
        if link.is_symlink() or not link.exists():
            _make_folder(link.parent)
            link.unlink(missing_ok=True)
            link.symlink_to(script)
        elif link != script:
            warn(f"warning: {link} is another file, and is left alone; remove it to use {script}")
    if not is_live:
        print(f"Wrote the files below {printable(str(root))}.")
        return
    _run_program("systemd-sysusers", "ferryd.conf")
    _run_program("systemd-tmpfiles", "--create", "ferryd.conf")
    _reload_systemd()
    print(
        "Installed ferryd.service and ferryd@.service, the user and group ferryd, and `man ferry`."
    )
    if any(Path("/etc/ferryd").glob("*.toml")):
        print("`systemctl enable --now ferryd` starts it. If it runs, restart it to use this copy.")
    else:
        print("Next: `ferry init`, and then `systemctl enable --now ferryd`.")


def _remove(root: Path, scripts: Path, files: Iterator[tuple[Path, str]], *, is_live: bool) -> None:
    if is_live and _is_systemd_running():
        _run_program("systemctl", "stop", "ferryd*.service")
    for wanted in (root / UNIT_FOLDER).glob("*.wants/ferryd*.service"):
        if re.fullmatch(r"ferryd(@.+)?\.service", wanted.name):
            wanted.unlink()
    for path, _ in files:
        (root / path).unlink(missing_ok=True)
    for link, script in _links(root, scripts):
        if link.is_symlink() and link.readlink() == script:
            link.unlink()
    if is_live:
        _reload_systemd()
    print("Removed. The user ferryd, /etc/ferryd and the data in /var/lib/ferryd stay.")


def _files(scripts: Path, make_parser: completion.ParserFactory) -> Iterator[tuple[Path, str]]:
    """Yield each file to install: its path relative to the root, and its text."""
    from importlib import resources  # here, so that `ferry status` does not load it

    packaged = resources.files("ferryd.systemd")
    for unit in ("ferryd.service", "ferryd@.service"):
        text = (packaged / unit).read_text()
        yield UNIT_FOLDER / unit, text.replace(PACKAGED_DAEMON, _quoted(scripts / "ferryd"))
    for kind in ("sysusers", "tmpfiles"):
        yield Path(f"etc/{kind}.d/ferryd.conf"), (packaged / f"{kind}.conf").read_text()
    for page in resources.files("ferryd.man").iterdir():
        if (section := page.name.rpartition(".")[2]).isdigit():
            yield (
                LOCAL_PREFIX / f"share/man/man{section}" / page.name,
                page.read_text(encoding="utf-8"),
            )
    for shell, paths in _COMPLETIONS.items():
        script = completion.script(shell, make_parser)
        yield from ((LOCAL_PREFIX / "share" / path, script) for path in paths)


def _stick_files(scripts: Path, label: str | None) -> Iterator[tuple[Path, str]]:
    """udev notices a new rule by itself."""
    from importlib import resources

    packaged, unit = resources.files("ferryd.systemd"), "ferryd-stick@.service"
    command = f"{_quoted(scripts / 'ferry')} "
    yield UNIT_FOLDER / unit, (packaged / unit).read_text().replace(PACKAGED_COMMAND, command)
    rule = (packaged / "stick.rules").read_text().replace(PACKAGED_LABEL, f'"{label}"')
    yield Path("etc/udev/rules.d/90-ferryd-stick.rules"), rule


def _links(root: Path, scripts: Path) -> Iterator[tuple[Path, Path]]:
    """Yield each symbolic link to make in /usr/local/bin, with its target."""
    return ((root / LOCAL_PREFIX / "bin" / name, scripts / name) for name in ("ferry", "ferryd"))


def _scripts() -> Path:
    """Return the folder that holds this installation's `ferry` and `ferryd` commands."""
    for folder in (Path(sys.argv[0]).resolve().parent, Path(sysconfig.get_path("scripts"))):
        if (folder / "ferryd").is_file():
            return folder
    raise FerryError("cannot find the `ferryd` command; install the package with pip first")


def _quoted(program: Path) -> str:
    """Quote a program's path for ExecStart=, which allows no special characters even in quotes."""
    if not re.fullmatch(r"[\w ./+@:-]+", str(program)):
        raise FerryError(f"systemd cannot run {program}; install ferryd in a plainer place")
    return f'"{program}"' if " " in str(program) else str(program)


def _check_machine(scripts: Path) -> None:
    """Raise FerryError if there is no systemd, or the service could not read this installation."""
    if not shutil.which("systemd-sysusers"):
        raise FerryError("this machine has no systemd; have its own init run `ferryd` instead")
    for needed in (scripts / "ferryd", Path(sys.executable), Path(__file__)):
        path = needed.resolve()
        is_open = all(each.stat().st_mode & stat.S_IXOTH for each in path.parents)
        if not is_open or any(map(path.is_relative_to, _HIDDEN_FOLDERS)):
            raise FerryError(
                f"the service will not be able to reach {path}; install ferryd where everyone "
                "can read it: `umask 022; /usr/bin/python3 -m venv /opt/ferryd`, and so on"
            )


def _write(path: Path, text: str) -> None:
    """Write a file atomically, and make it world-readable whatever the umask."""
    _make_folder(path.parent)
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w", encoding="utf-8") as file:
        os.fchmod(file.fileno(), 0o644)
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _make_folder(folder: Path) -> None:
    if not folder.exists():
        _make_folder(folder.parent)
        folder.mkdir()
        folder.chmod(0o755)


def _is_systemd_running() -> bool:
    """Return whether systemd is running, by the same test as sd_booted(3). The result is False in a
    chroot or an image build."""
    return Path("/run/systemd/system").is_dir()


def _reload_systemd() -> None:
    if _is_systemd_running():
        _run_program("systemctl", "daemon-reload")


def _run_program(*command: str) -> None:
    import subprocess  # here, so that `ferry status` does not load it

    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise FerryError(f"`{' '.join(command)}` failed: {result.stderr.strip()}")
