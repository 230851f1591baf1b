"""Helpers that run ferryd on other kernels, file systems and processors."""
