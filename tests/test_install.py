"""The package installs and runs away from the checkout."""

import shutil

import pytest

from support.releases import ROOT, borrowing_venv, install, sh
from support.tiers import further

KINDS = (".py", ".toml", ".typed")
NOT_SOURCE = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")


@pytest.mark.parametrize("source", ["git", *further("wheel")])
def test_an_installed_copy_runs(tmp_path, source):
    copy, venv = shutil.copytree(ROOT, tmp_path / "copy", ignore=NOT_SOURCE), tmp_path / "venv"
    packages = borrowing_venv(venv)
    pip, offline = [venv / "bin/python", "-m", "pip"], ["--no-index", "--no-build-isolation"]

    if source == "wheel":
        sh(*pip, "wheel", *offline, "--no-deps", copy, cwd=tmp_path)
        (target,) = tmp_path.glob("ferryd-*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]):
            sh(*git, *step, cwd=copy)
        target = f"git+{copy.as_uri()}"
    install(venv, target)
    shutil.rmtree(copy)

    installed = {path.relative_to(packages / "ferryd") for path in packages.glob("ferryd/*/**/*")}
    folders = {path.parent for path in ROOT.glob("*/__init__.py")} | {ROOT / "configs"}
    wanted = {p.relative_to(ROOT) for f in folders for p in f.rglob("*") if p.suffix in KINDS}
    assert wanted <= installed

    shutil.copy(packages / "ferryd/configs/node.toml", tmp_path)
    sh(venv / "bin/ferry", "keygen", "network.key", cwd=tmp_path)
    assert sh(venv / "bin/ferryd", "-c", "node.toml", "--check", cwd=tmp_path).startswith("ok:")
    assert "\ndemo " in sh(venv / "bin/ferry", "lab", "list", cwd=tmp_path)
    pages = "import importlib.resources as r; print(*r.files('ferryd.man').iterdir())"
    assert sh(venv / "bin/python", "-c", pages, cwd=tmp_path).count("/man/ferry") == 3
