"""Helpers from which the tests and benchmarks build their networks."""
