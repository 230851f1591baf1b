"""Maps a scenario to virtual machines: what Vagrant creates, and the files that each guest gets."""

import pickle
import re
import tarfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import keyfile
from ferryd.testbed.node_file_writer import KEY_FILE, node_file
from ferryd.testbed.scenario.model import Link, Node, Scenario

MAX_LINKS = 7
"""Most links of one node. VirtualBox gives a machine eight adapters, and Vagrant takes one."""
MAX_MTU = 1500
"""Largest MTU of a link, in bytes. The Vagrantfile leaves its networks at Ethernet's default."""

_HOST_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9-]*[A-Za-z0-9])?")
"""Matches a valid host name: ASCII letters, digits and inner hyphens."""


def check(scenario: Scenario) -> None:
    """Raise BadInputError, with the reason, if the scenario cannot run in virtual machines."""
    if obstacle := next(_obstacles(scenario), None):
        raise BadInputError(
            f"scenario {scenario.name} cannot run in virtual machines: {obstacle}; "
            "change that, or use `ferry lab`"
        )


def _obstacles(scenario: Scenario) -> Iterator[str]:
    for link in scenario.links:
        if link.path:
            yield f"{link.name} is the path of a tunnel"
        if link.is_channel:
            yield f"{link.name} is a shared channel"
        if link.serial:
            yield f"{link.name} is a serial line"
        if link.is_emulated:
            yield (
                f"link {link.name} needs the emulator, as for loss, delay, silent contacts, "
                "a limit of packets or a very low rate"
            )
        if link.mtu > MAX_MTU:
            yield f"link {link.name} has an MTU above {MAX_MTU}"
    for chooser in scenario.route_choosers:
        yield f"{chooser.mobile.name} chooses its own routes"
    for outage in scenario.outages:
        yield f"a fault kills {outage.node.name}"
    for node in scenario.nodes:
        if node.start:
            yield f"{node.name} starts late"
        if not _HOST_NAME.fullmatch(node.name):
            yield f"'{node.name}' is no host name, of ASCII letters, digits and inner hyphens"
        if (count := len(scenario.links_of(node))) > MAX_LINKS:
            yield f"{node.name} has {count} links, and a machine has room for {MAX_LINKS}"


def controlling_node(link: Link) -> Node:
    """The node that sets its end of the link up and down. On a link that a [[tour]] creates, that
    is the mobile (data mule)."""
    return link.ends[0]


def nodes_with_schedules(scenario: Scenario) -> list[Node]:
    """The nodes with a link that goes up and down, on a schedule or through an injected fault."""
    cut = {each.link for each in scenario.cuts}
    changing = [link for link in scenario.links if link.is_scheduled or link.number in cut]
    return [node for node in scenario.nodes if any(node in link.ends for link in changing)]


def machines(scenario: Scenario) -> list[dict[str, Any]]:
    """The machines and adapters that the Vagrantfile creates. Each link is its own network."""
    return [
        {
            "name": node.name,
            "adapters": [
                {"network": f"link{link.number + 1}", "mac": link.hardware_address(node).hex()}
                for link in scenario.links_of(node)
            ],
        }
        for node in scenario.nodes
    ]


def write_kit(scenario: Scenario, checkout: Path, folder: Path) -> None:
    """Write the files that vagrant/provision needs: the network key, each node's configuration, the
    scenario and ferryd's source code.

    An existing key is kept, so that a rebuilt machine can rejoin the others.
    """
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (folder / KEY_FILE).exists():
            keyfile.write_new_key(folder / KEY_FILE)
        for node in scenario.nodes:
            interfaces = [link.interface(node) for link in scenario.links_of(node)]
            with _replacing(folder / f"{node.name}.toml") as file:
                file.write_text(node_file(scenario.settings_of(node), interfaces))
        # Guests get the parsed scenario, since its text may name files that only the host has.
        with _replacing(folder / "scenario.pickle") as file:
            file.write_bytes(pickle.dumps(scenario, protocol=5))
        with _replacing(folder / "source.tar") as file:
            _pack_source(checkout, file)
    except OSError as error:
        raise FerryError(f"cannot write the guests' files: {error}") from None


def _pack_source(checkout: Path, file: Path) -> None:
    project = tomllib.loads((checkout / "pyproject.toml").read_text(encoding="utf-8"))
    packages = project["tool"]["setuptools"]["package-dir"].values()
    with tarfile.open(file, "w") as archive:
        for name in ("pyproject.toml", project["project"]["readme"], *packages):
            archive.add(checkout / name, name, filter=_if_source)


def _if_source(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    return None if member.name.endswith(("__pycache__", ".key")) else member


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Replace a file atomically, since another `vagrant` process may be uploading it."""
    with NamedTemporaryFile(dir=path.parent, delete=False) as draft:
        yield Path(draft.name)
    Path(draft.name).replace(path)
