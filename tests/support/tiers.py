"""Marks the cases that only `make test-all` runs."""

import pytest


def further(*values):
    """Mark these values of a parameter as `long`, so that an ordinary test run skips them."""
    return [pytest.param(value, marks=pytest.mark.long) for value in values]
