"""`ferry init`: writes a short, commented node file (a daemon's configuration) from flags."""

import argparse
import json
import os
import re
import shlex
import socket
from collections.abc import Iterator
from ipaddress import ip_network
from pathlib import Path

from ferryd.cli.ca import authority
from ferryd.cli.ca.commands import issue_credential
from ferryd.cli.common.output import warn
from ferryd.daemon.common.errors import BadInputError, FerryError, printable
from ferryd.daemon.config import keyfile, node_file
from ferryd.protocol.common.settings import Role
from ferryd.protocol.wire.codec import DEFAULT_PORT

from . import link_flags

_CONFIG_FOLDER = Path(node_file.DEFAULT_FILE).parent
"""The folder of the default node file, where `--instance` writes its file too."""
_COMMENT_COLUMN = 32
"""The column at which trailing comments are aligned in the written file."""
_ROLE_COMMENTS = {
    "node": "or gateway, which meets mobiles; or mobile",
    "gateway": "it meets mobiles for its cluster",
    "mobile": "it meets gateways, and other mobiles",
}
"""The comment that is written beside `role`, for each role."""
_CARRIES_LINE = (
    '# carries = "urgent"'.ljust(_COMMENT_COLUMN)
    + "# if it is dear: the lowest class that may use it"
)
"""The commented-out line that is written in each [[link]] and [[tunnel]]."""


def add_options(parser: argparse.ArgumentParser) -> None:
    def add_repeatable(*flags: str, metavar: str, text: str) -> None:
        text += "; may be repeated"
        parser.add_argument(*flags, metavar=metavar, action="append", default=[], help=text)

    where = parser.add_mutually_exclusive_group()
    node_file.add_file_option(where)
    where.add_argument(
        "--instance",
        metavar="NAME",
        type=_instance,
        help="write /etc/ferryd/NAME.toml, for a further node that runs as ferryd@NAME",
    )
    parser.add_argument("--name", help="unique in the network (default: the host's name)")
    add_repeatable("--address", metavar="ADDRESS/PREFIX", text="its own, such as 10.77.0.1/16")
    link_flags.add_options(parser)
    add_repeatable(
        "--tunnel",
        metavar="PEER[=REMOTE[,INTERFACE]]",
        text="a tunnel, or one of its paths, such as hub=192.0.2.1:7477,wwan0",
    )
    add_repeatable("--subnet", metavar="NETWORK/PREFIX", text="a network of machines behind it")
    parser.add_argument(
        "--role",
        type=str.lower,
        choices=list(map(str, Role)),
        default="node",
        help="its role (default: node)",
    )
    parser.add_argument("--cluster", metavar="NAME", help="the site that it belongs to")
    parser.add_argument("--port", metavar="N", type=int, help="UDP port (default: 7477)")
    parser.add_argument(
        "--key-file",
        metavar="FILE",
        help="the network's key (default: network.key, beside the file)",
    )
    parser.add_argument(
        "--new-key", action="store_true", help="make the key too: on the first node only"
    )
    parser.add_argument(
        "--credential",
        metavar="FILE",
        nargs="?",
        const="",
        help="use a credential in place of a shared key (default: NAME.cred, beside the file)",
    )
    parser.add_argument(
        "--new-ca",
        metavar="DIR",
        type=Path,
        help="make an authority there, and this node's credential: on the first node only",
    )
    parser.add_argument(
        "--state-dir", metavar="DIR", help="the folder for its store, inbox and outbox"
    )
    parser.add_argument("--control", metavar="FILE", help="the socket that ferry talks to")
    parser.add_argument("--print", action="store_true", help="print the file, and write nothing")
    parser.set_defaults(run=_run)


def _instance(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}", text) or text == "ferryd":
        raise argparse.ArgumentTypeError("must be of ASCII letters, digits and -_. and not ferryd")
    return text


def _run(arguments: argparse.Namespace) -> None:
    file = _CONFIG_FOLDER / f"{arguments.instance}.toml" if arguments.instance else arguments.config
    if arguments.new_ca and arguments.credential is None:
        arguments.credential = ""
    if arguments.new_key and arguments.credential is not None:
        raise BadInputError("--new-key makes a shared key, which a credential replaces; drop one")
    text = "\n".join(_lines(arguments)) + "\n"
    try:
        node = node_file.parse(file, text)
    except BadInputError as error:
        raise BadInputError(str(error).replace(str(file), "nothing is written", 1)) from None
    if arguments.print:
        print(text, end="")
        return
    if arguments.new_key and node.key_file and os.path.lexists(node.key_file):
        raise FerryError(f"{node.key_file} already exists; leave out --new-key to use it")
    if arguments.new_ca and node.credential and os.path.lexists(node.credential):
        raise FerryError(f"{node.credential} already exists; use --credential, and not --new-ca")
    _create(file, text)
    try:
        if arguments.new_key and node.key_file:
            keyfile.write_new_key(node.key_file)
        if arguments.new_ca and node.credential:
            authority.create(arguments.new_ca)
            networks = [*(ip_network(each.ip) for each in node.addresses), *node.settings.subnets]
            issue_credential(arguments.new_ca, node.settings.name, networks, node.credential)
    except FerryError:
        file.unlink()
        raise
    for warning in (*node.warnings(), *_machine_warnings(node, arguments.instance)):
        warn(f"warning: {warning}")
    for line in _next_steps(node, arguments):
        print(printable(line))


def _lines(given: argparse.Namespace) -> Iterator[str]:
    instance = given.instance
    name = instance or socket.gethostname().partition(".")[0] if given.name is None else given.name
    yield "# A ferryd node. `man ferryd.toml` has every key, and `ferryd --check` checks this file."
    yield ""
    yield _line("name", name, "unique in the network; files are sent to it")
    if given.credential is not None:
        yield _line(
            "credential", _path(given.credential) or f"{name}.cred", "from `ferry ca issue`"
        )
    if given.credential is None or given.key_file:
        key_file = _path(given.key_file) or "network.key"
        yield _line("key_file", key_file, "the same key on every node")
    if given.address:
        yield _line("address", _one_or_all(given.address), "every node has its own, in one prefix")
    else:
        yield "# " + _line("address", "10.77.0.1/16", "without one, it only has files and relays")
    yield _line("role", given.role, _ROLE_COMMENTS[given.role])
    instance_defaults = {
        "state_dir": f"/var/lib/ferryd-{instance}",
        "control": f"/run/ferryd-{instance}/control.sock",
    }
    for key, value, comment in [
        ("cluster", given.cluster, "its site: the nodes that it can normally reach"),
        ("subnets", given.subnet or None, "machines behind this one, which need no ferryd"),
        ("port", given.port, "UDP; the same on all nodes of a link"),
        ("state_dir", _path(given.state_dir), "holds the store, inbox and outbox"),
        ("control", _path(given.control), "the socket that `ferry` talks to"),
    ]:
        if instance and value is None:
            value = instance_defaults.get(key)
        if value is not None:
            yield _line(key, value, comment)
    for link in link_flags.tables(given.link_flags):
        yield from ("", _commented("[[link]]", "neighbours here find each other by themselves"))
        yield from (_line(k, value, link_flags.COMMENTS.get(k, "")) for k, value in link.items())
        yield _CARRIES_LINE
    yield from _tunnel_lines(given.tunnel)
    if not (given.link_flags or given.tunnel):
        yield from ("", "# [[link]]", '# interface = "wlan0"')


def _tunnel_lines(flags: list[str]) -> Iterator[str]:
    tunnels: dict[str, list[str]] = {}
    for flag in flags:
        peer, has_path, path = flag.partition("=")
        keys = zip(("remote", "interface"), path.split(",", 1), strict=False)
        paths = tunnels.setdefault(peer, [])
        paths += [", ".join(_line(*each) for each in keys)] * bool(has_path)
    for peer, paths in tunnels.items():
        yield from ("", _commented("[[tunnel]]", "the other end needs one that names this node"))
        yield _line("peer", peer, "" if paths else "with no `paths`, this end waits for its call")
        yield _CARRIES_LINE
        if paths:
            yield from ("paths = [", *(f"    {{ {path} }}," for path in paths), "]")


def _line(key: str, value: object, comment: str = "") -> str:
    """Format a TOML line. JSON's strings, numbers and lists are also valid TOML."""
    return _commented(f"{key} = {json.dumps(value, ensure_ascii=False)}", comment)


def _commented(line: str, comment: str) -> str:
    return f"{line:{_COMMENT_COLUMN - 2}}  # {comment}" if comment else line


def _one_or_all(values: list[str]) -> object:
    return values[0] if len(values) == 1 else values


def _path(given: str | None) -> str | None:
    """Make a flag's path absolute. In the node file, a relative path would be resolved against that
    file's folder, not the current directory."""
    return given and str(Path(given).absolute())


def _create(file: Path, text: str) -> None:
    try:
        encoded = text.encode()
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as opened:
            # The file is world-readable: it holds no secret, and `ferry` must be able to read it.
            os.fchmod(opened.fileno(), 0o644)
            opened.write(encoded)
            opened.flush()
            os.fsync(opened.fileno())
    except UnicodeError:
        raise BadInputError("nothing is written: a flag holds bytes that are no UTF-8") from None
    except FileExistsError as error:
        raise FerryError(f"{error.filename} already exists; edit it, or remove it first") from None
    except OSError as error:
        advice = "use sudo, or name another file with -c FILE"
        raise FerryError(f"cannot write {file} ({error.strerror}); {advice}") from None


def _machine_warnings(node: node_file.Config, instance: str | None) -> Iterator[str]:
    """Yield warnings about settings that are valid, but probably wrong on this machine."""
    present = [name for _, name in socket.if_nameindex() if name != "lo"]
    for link in node.links:
        if link.interface not in present:
            yield f"there is no {link.interface} at present, only: {', '.join(present) or 'lo'}"
    for port in node.settings.serial_links:
        is_for_service = node.file.parent == _CONFIG_FOLDER
        yield from link_flags.port_warnings(port, is_for_service=is_for_service)
        if warning := port.airtime_warning(node.settings.rates):
            yield warning
    if instance and node.port == DEFAULT_PORT and not node.is_serial_only:
        yield "each node on a machine needs a 'port' of its own, and this has the usual one"


def _credential_steps(
    node: node_file.Config, credential: Path, new_ca: Path | None
) -> Iterator[str]:
    path = shlex.quote(str(credential))
    if new_ca:
        folder = shlex.quote(str(new_ca))
        yield f"Wrote {path}, and made an authority in {folder}."
        yield f"For each other node: `ferry ca issue {folder} NAME --address CIDR --out NAME.cred`."
        yield f"Then move {folder} off this machine: whoever has it can join the network."
    elif not credential.exists():
        flags = "".join(f" --address {each}" for each in (*node.addresses, *node.settings.subnets))
        issue = f"ferry ca issue DIR {node.settings.name}{flags} --out FILE"
        yield f"Run `{issue}` at the authority, and move that file to {path}."


def _next_steps(node: node_file.Config, given: argparse.Namespace) -> Iterator[str]:
    file, key = shlex.quote(str(node.file)), shlex.quote(str(node.key_file))
    yield f"Wrote {file}."
    if node.credential:
        yield from _credential_steps(node, node.credential, given.new_ca)
    elif given.new_key:
        yield f"Wrote {key}. Copy it to every other node, and keep it secret."
    elif node.key_file and not node.key_file.exists():
        yield f"Copy the network's key to {key}, or on the first node run `ferry keygen {key}`."
    if given.instance:
        yield f"Start it with `systemctl enable --now ferryd@{given.instance}`."
    elif str(node.file) == node_file.DEFAULT_FILE:
        yield "Start it with `systemctl enable --now ferryd`, or in the foreground with `ferryd`."
    else:
        yield f"Start it with `ferryd -c {file}`."
