"""Fixtures for the trials on other kernels, file systems and processors."""

import platform
import shutil

import pytest

from support.hosts.guest import Guest


@pytest.fixture
def debian():
    """Skip the trial unless this machine can run Debian's packages for x86."""
    if platform.machine() != "x86_64" or platform.freedesktop_os_release()["ID"] != "debian":
        pytest.skip("this trial runs Debian's packages, and needs Debian on x86-64")


@pytest.fixture
def guest(debian, net):
    yield (guest := Guest(net))
    print(guest.log[-3000:])  # shown if the test has failed


@pytest.fixture
def large_files(tmp_path):
    """Require 15 GB free, and delete huge files afterwards, since pytest keeps recent folders."""
    if shutil.disk_usage(tmp_path).free < 15e9:
        pytest.skip(f"this trial needs 15 GB free in {tmp_path}")
    yield
    for path in tmp_path.rglob("*"):
        if path.is_file() and path.stat().st_size > 1e9:
            path.unlink()


@pytest.fixture
def note(record_property):
    """A function that adds a row to the table of power cuts in pytest's summary."""
    return lambda *cells: record_property("row", cells)


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
    reports.sort(key=lambda report: report.nodeid)
    rows = [row for report in reports for key, row in report.user_properties if key == "row"]
    if rows:
        terminalreporter.section("power cuts")
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            terminalreporter.line("  ".join(map(str.ljust, row, widths)).rstrip())
