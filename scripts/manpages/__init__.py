"""Makes the pages in man/ from the commands' parsers, docs/node-file.md and the prose here."""

from pathlib import Path

from ferryd.cli import main as ferry
from ferryd.daemon import main as ferryd

from . import commands, markdown

ROOT = Path(__file__).parents[2]
"""The repository's root folder."""
EDITION = "2026-12-24"
"""The date that every page must carry. It is fixed, so that builds are reproducible."""


def pages() -> dict[str, str]:
    """Return the roff source of each page, by file name."""
    client, daemon = ferry.make_parser(), ferryd.make_parser()
    node_file = (ROOT / "docs/node-file.md").read_text(encoding="utf-8")
    parts = {
        "ferry.1": {
            "synopsis": commands.synopsis(client),
            "options": commands.options(client),
            "commands": commands.sections(client),
        },
        "ferryd.8": {"synopsis": commands.synopsis(daemon), "options": commands.options(daemon)},
        "ferryd.toml.5": {"node-file.md": markdown.to_roff(node_file, {})},
    }
    return {name: _page(name, page_parts) for name, page_parts in parts.items()}


def _page(name: str, parts: dict[str, list[str]]) -> str:
    title, _, section = name.rpartition(".")
    prose = Path(__file__).with_name(f"{name}.md").read_text(encoding="utf-8")
    lines = [
        '.\\" Made by `make man` from scripts/manpages/. Do not edit.',
        f".TH {title.upper()} {section} {EDITION} ferryd",
        ".nh",  # a key or an option must not be hyphenated
        ".nr HY 0",  # and the end of an example must not turn hyphenation back on
        ".ad l",
        *markdown.to_roff(prose, parts),
    ]
    # A heading already starts a paragraph, so drop any .PP that directly follows one.
    after_headings = {at + 1 for at, line in enumerate(lines) if line.startswith((".SH", ".SS"))}
    kept = (line for at, line in enumerate(lines) if line != ".PP" or at not in after_headings)
    return "\n".join(kept) + "\n"
