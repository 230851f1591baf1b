"""Tells the format of a plan from its content. docs/contact-plans.md describes each."""

from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text

from . import haggle, hdtn, ion, one
from .plan import Plan, PlanError

MAX_FILE_BYTES = 64_000_000


def read_plan(file: Path) -> Plan:
    """Its contacts are in the order of their starts."""
    text = read_text(file, "name a contact plan or trace", MAX_FILE_BYTES)
    for reader in (hdtn, ion, one, haggle):
        if reader.SIGN.search(text):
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
