"""Reads contact plans and traces in other tools' formats."""
