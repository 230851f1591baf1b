"""Detects a contact plan's format from its content. docs/contact-plans.md describes each format."""

from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text

from . import haggle, hdtn, ion, one_simulator
from .plan import Plan, PlanError

MAX_FILE_BYTES = 64_000_000
"""The largest plan file, which is read into memory whole. It allows 64 bytes for each of
`MAX_CONTACTS` contacts."""


def read_plan(file: Path) -> Plan:
    """Read a plan in any known format, and sort its contacts by start time."""
    text = read_text(file, "name a contact plan or trace", MAX_FILE_BYTES)
    for reader in (hdtn, ion, one_simulator, haggle):
        if reader.SIGNATURE.search(text):
            try:
                plan: Plan = reader.read(text)
            except PlanError as error:
                raise BadInputError(f"{file}, read as {reader.NAME}: {error}") from None
            plan.contacts.sort(key=lambda contact: contact[:4])
            return plan
    raise BadInputError(
        f"{file} has no contacts in a known format: ION (`a contact +0 +60 1 2 1000`), HDTN (JSON),"
        " ONE (`10 CONN 1 2 up`) or Haggle (`1 2 100 160 1 0`)"
    )
