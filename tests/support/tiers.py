"""Cases that only `make test-all` runs."""

import pytest


def further(*values):
    """Further values of a parameter, whose first ones run in every test run."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]
