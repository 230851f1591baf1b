"""The commands for files: `ferry send`, `transfers` and `cancel`."""
