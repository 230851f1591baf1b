"""Tests of what docs/limits.md promises under "Compatibility", for each of `RELEASES`."""
