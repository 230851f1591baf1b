"""Contact plans and traces in other tools' formats."""
