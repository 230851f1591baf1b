"""The node file: TOML parsing and validation. docs/node-file.md is its reference."""
