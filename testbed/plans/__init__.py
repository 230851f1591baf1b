"""Reads contact plans and traces (lists of when links are up) in other tools' formats."""
