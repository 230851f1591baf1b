"""Fuzzers for every parser. `make fuzz` runs them for longer than the tests do."""
