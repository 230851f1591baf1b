"""Reproduces the dissertation's experiments, and writes the tables and plots of docs/results.md."""
