"""The pages in man/ are current, and say what their sources do."""

import argparse
import re
import shutil
import subprocess

import pytest

from manpages import ROOT, commands, markdown, pages


def test_the_committed_pages_are_current():
    committed = {page.name: page.read_text() for page in (ROOT / "man").glob("*.[158]")}
    assert committed == pages(), "run `make man`"


def test_every_key_of_the_node_file_has_its_paragraph():
    keys = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/node-file.md").read_text(), re.MULTILINE)
    assert len(keys) > 30
    assert re.findall(r"^\.TP\n\\fB(\w+)\\fR", pages()["ferryd.toml.5"], re.MULTILINE) == keys


def test_a_synopsis_shows_what_is_optional_what_repeats_and_what_excludes():
    parser = argparse.ArgumentParser("ferry x")
    parser.add_argument("paths", metavar="PATH", nargs="+")
    parser.add_argument("--to", required=True)
    parser.add_argument("--key", action="append")
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("-v", action="store_true")
    forms.add_argument("--json", action="store_true")
    synopsis = re.sub(r"\\f.|\\", "", " ".join(commands.synopsis(parser)[1:])).replace("~", " ")
    assert synopsis == "ferry x --to TO [--key KEY]... [-v | --json] PATH..."


def test_text_is_never_taken_for_a_roff_request():
    lines = markdown.to_roff(".so ø\n\n```\n'br \\n\n```", {})
    assert r"\&.so \[u00F8]" in lines
    assert r"\(aqbr \en" in lines


@pytest.mark.skipif(not shutil.which("mandoc"), reason="mandoc is not installed")
def test_mandoc_finds_no_fault():
    files = sorted((ROOT / "man").glob("*.[158]"))
    result = subprocess.run(["mandoc", "-T", "lint", *files], capture_output=True, text=True)
    assert (len(files), result.returncode, result.stdout) == (3, 0, "")
