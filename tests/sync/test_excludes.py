"""Patterns choose the same files as they do in rsync."""

import shutil
import subprocess

import pytest

from ferryd.sync.source.excludes import parse_rule, parse_rules
from support.folders import snapshot, write

FILES = (
    *("a.tmp", "a.csv", "b1.csv", "[x]", "raw/a.dat", "raw/deep/a.dat", "raw/deep/raw/b.dat"),
    *("cache", "sub/cache/x", "sub/raw/a.dat", "sub/a.tmp", "sub/.hidden", "sub/é.csv", "x*y"),
)
CASES = (
    *(
        ["*.tmp"],
        ["cache"],
        ["cache/"],
        ["/raw"],
        ["raw"],
        ["raw/*.dat"],
        ["/raw/*"],
        ["raw/**.dat"],
    ),
    *(
        ["raw/***"],
        ["**/a.dat"],
        ["/**/a.dat"],
        ["**/raw/"],
        ["?.csv"],
        ["b[0-9].csv"],
        ["[!a]*.csv"],
    ),
    *(["*[[:digit:]]*"], ["\\[x\\]"], ["x\\*y"], [".*"], ["*/"], ["sub/*/"], ["deep/a.dat"], ["*"]),
    *(["+ */", "+ *.csv", "*"], ["+ /raw/***", "*"], ["+ a.tmp", "- *.tmp"], ["/sub/**"]),
)


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed")
@pytest.mark.parametrize("patterns", CASES, ids=" ".join)
def test_patterns_choose_what_rsync_chooses(pair, tmp_path, patterns):
    for name in FILES:
        write(pair.source / name, b"x")
    flags = [f"--exclude={each}" for each in patterns]
    subprocess.run(["rsync", "-r", *flags, f"{pair.source}/", tmp_path / "peer"], check=True)
    pair.sync(rules=[parse_rule(each) for each in patterns])
    assert snapshot(pair.replica).keys() == snapshot(tmp_path / "peer").keys()


def test_a_file_of_patterns_may_have_comments_and_stray_spaces():
    tidy = parse_rules("+ keep.tmp\n*.tmp")
    assert parse_rules("# ours\n\n  +   keep.tmp \n; theirs\n\t*.tmp\n") == tidy
    assert parse_rules("./raw") == parse_rules("/raw")
    with pytest.raises(ValueError, match=r"line 2: .*no character class"):
        parse_rules("a\n[[:colour:]]")
