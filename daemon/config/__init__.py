"""Parses and validates the node file, the daemon's TOML configuration. See docs/node-file.md."""
