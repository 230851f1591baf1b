"""Simulated networks: real nodes in one process, in virtual time."""
