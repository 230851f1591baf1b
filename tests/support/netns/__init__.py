"""Helpers for tests of real daemons in network namespaces."""
